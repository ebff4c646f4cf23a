# Competing risks and several states, for answers.R. These need the package cmprsk too.
at_times <- c(2, 6, 15)

# The left side and the further arguments of a multi-state call.
histories <- function(case, data) {
  if (case$study == "illness") {
    data$to <- factor(data$to, c("none", "ill", "well", "dead"))
    data$state <- factor(data$state, c("ill", "well"))
    return(list(left = "Surv(entry, time, to)", data = data, id = data$id, istate = data$state))
  }
  data$cause <- factor(data$cause, 0:3)
  left <- if (case$late) "Surv(entry, time, cause)" else "Surv(time, cause)"
  list(left = left, data = data, id = seq_len(nrow(data)))
}

states <- function(case, data) {
  h <- histories(case, data)
  # Only with influence = TRUE do R's errors allow for the shares of the starting states.
  fit <- do.call(survfit, c(list(as.formula(paste(h$left, "~ g")), weights = data$w, influence = TRUE), h[-1]))
  at <- summary(fit, times = at_times, extend = TRUE)
  list(states = fit$states, probability = at$pstate, se = at$std.err)
}

transitions <- function(case, data) {
  h <- histories(case, data)
  formula <- as.formula(paste(h$left, "~ x + z", if (case$strata) "+ strata(g)"))
  if (case$shared) formula <- list(formula, 0:0 ~ z / common)
  # Here survival 3.5 takes Breslow's method whenever `ties` is given, and else Efron's.
  if (case$ties == "breslow") h$ties <- "breslow"
  if (case$study != "illness" && is.null(case$weights)) h$robust <- FALSE
  fit <- do.call(coxph, c(list(formula, weights = data$w, control = tight, model = TRUE), h[-1]))
  curve <- if (!case$strata) {
    p0 <- as.numeric(fit$states %in% c("well", "(s0)"))
    found <- survfit(fit, newdata = data.frame(x = 0.5, z = 1), p0 = p0)
    found$pstate[findInterval(at_times, found$time), 1, ]
  }
  list(states = fit$states, transitions = colnames(fit$cmap), places = fit$cmap,
       params = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik,
       curve = curve)
}

gray <- function(case, data) {
  strata <- if (case$strata) data$g else rep(1, nrow(data))
  found <- cmprsk::cuminc(data$time, data$cause, data$arm, strata, case$rho)
  list(statistics = unname(found$Tests[, "stat"]),
       incidence = unname(cmprsk::timepoints(found, at_times)$est))
}

fine_gray <- function(case, data) {
  groups <- if (is.null(case$groups)) rep(1, nrow(data)) else data[[case$groups]]
  from <- function(init, ...) cmprsk::crr(data$time, data$cause, data[c("x", "z")], cengroup = groups,
                                          failcode = case$cause, init = init, gtol = 1e-13, ...)
  # Its line search stalls at about seven digits, so take the last Newton step here.
  fit <- from(c(0, 0), maxiter = 50)
  fit <- from(fit$coef + solve(fit$inf, fit$score), maxiter = 0)
  curve <- predict(fit, c(0.5, 1))
  list(params = unname(fit$coef), cov = fit$var, loglik = c(fit$loglik.null, fit$loglik),
       curve = curve[findInterval(at_times, curve[, 1]), 2])
}

late_fine_gray <- function(case, data) {
  h <- histories(case, data)
  right <- paste("~ x + z", if (case$strata) "+ strata(g)")
  long <- do.call(finegray, list(as.formula(paste(h$left, right, "+ k")), h$data, etype = "1", id = h$id))
  if (case$strata) long$g <- data$g[match(long$x, data$x)]
  fit <- coxph(as.formula(paste("Surv(fgstart, fgstop, fgstatus)", right)), long, weights = fgwt,
               ties = "breslow", control = tight)
  list(params = unname(coef(fit)))
}
