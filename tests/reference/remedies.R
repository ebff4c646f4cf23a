# Time-varying coefficients and penalties, for answers.R. These need cmprsk and glmnet too.
time_terms <- function(case, data) {
  if (case$ties == "crr") {
    from <- function(init, ...) cmprsk::crr(data$time, data$cause, data[c("x", "z")], data[c("x", "z")],
                                            function(t) cbind(log(t), t), init = init, gtol = 1e-13, ...)
    fit <- from(rep(0, 4), maxiter = 50)
    fit <- from(fit$coef + solve(fit$inf, fit$score), maxiter = 0)
    return(list(params = unname(fit$coef), se = sqrt(diag(fit$var))))
  }
  fit <- coxph(Surv(time, cause == 1) ~ x + z + tt(x) + tt(z), data, ties = case$ties, control = tight,
               tt = list(function(x, t, ...) x * log(t), function(x, t, ...) x * t))
  list(params = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
}

elastic_net <- function(case, data) {
  y <- Surv(data$time, data$cause > 0)
  x <- cbind(data$x, data$z, data$k, data$age * 1000)
  fit <- glmnet::glmnet(x, y, "cox", alpha = case$mixing,
                        lambda = c(0.2, 0.05, 0.02, 0.005), thresh = 1e-20, maxit = 1e7)
  list(params = unname(t(as.matrix(coef(fit)))))
}
