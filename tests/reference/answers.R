# R's answers to the cases of cases.py, a line of JSON for each. Run it through regenerate.py.
library(survival)
library(splines)
folders <- commandArgs(trailingOnly = TRUE)
cases <- jsonlite::read_json(file.path(folders[1], "cases.json"))
invisible(Sys.setlocale("LC_COLLATE", "C"))  # levels in the order that Python sorts them
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)

read_study <- function(case) {
  data <- read.csv(file.path(folders[1], paste0(case$study, ".csv")))
  data$g <- as.character(data$g)
  data$w <- if (is.null(case$weights)) 1 else as.numeric(data$w)
  data
}

cox_fit <- function(case, data, control = tight, ...) {
  weights <- if (is.null(case$weights)) NULL else data$w
  do.call(coxph, list(as.formula(case$formula), data, weights = weights, ties = case$ties,
                      control = control, model = TRUE, x = TRUE, ...))
}

some_times <- function(data) unname(quantile(data$time[data$status == 1], c(0.1, 0.4, 0.7), type = 1))

# Five evenly spaced rows and the sum of squares stand for a long column.
digest <- function(values) {
  values <- as.matrix(values)
  rows <- floor((0:4) * (nrow(values) - 1) / 4) + 1
  unname(rbind(values[rows, , drop = FALSE], colSums(values^2)))
}

# R's quantile() takes the lower limit to fall steadily. Where it does not, read off its crossing.
quantiles <- function(curve, q) {
  found <- unname(unlist(quantile(curve, q)))
  if (is.unsorted(-curve$lower, na.rm = TRUE)) found[2] <- curve$time[which(curve$lower <= 1 - q)[1]]
  found
}

# Row 2 is complete in every study.
row_curve <- function(fit, data) {
  curve <- survfit(fit, newdata = data[2, ], conf.type = "log-log")
  at <- summary(curve, times = some_times(data), extend = TRUE)
  list(times = at$time, survival = at$surv, se = at$std.err, lower = at$lower, upper = at$upper,
       quantile = quantiles(curve, 0.25),
       rmst = unname(summary(curve, rmean = max(at$time))$table["rmean"]))
}

cox <- function(case, data) {
  fit <- cox_fit(case, data, robust = FALSE)
  # For exact ties with late entry, R returns a bare list, from which it can draw no curve.
  curve <- if (inherits(fit, "coxph")) row_curve(fit, data)
  list(params = I(unname(coef(fit))), cov = fit$var, loglik = fit$loglik, n = fit$n,
       wald = unname(fit$wald.test), score = fit$score, curve = curve)
}

diagnostics <- function(case, data) {
  fit <- cox_fit(case, data, robust = FALSE)
  clustered <- cox_fit(case, data, cluster = data$id)
  robust <- cox_fit(case, data, cluster = seq_len(nrow(data)))
  kinds <- c("martingale", "deviance", "score", "dfbeta")
  found <- lapply(setNames(kinds, kinds), function(kind) digest(residuals(fit, kind)))
  # R lists the events by stratum and time; put them in the order of the rows.
  time <- fit$y[, ncol(fit$y) - 1]
  stratum <- if (is.null(fit$strata)) 0 * time else as.integer(fit$strata)
  is_event <- fit$y[, ncol(fit$y)] == 1
  back <- order(order(stratum[is_event], time[is_event]))
  by_event <- function(kind) digest(residuals(fit, kind, weighted = FALSE)[back, ])
  transforms <- c("km", "rank", "identity", "log")
  pairs <- concordance(fit)
  robust_score <- c(clustered$rscore)
  if (grepl("offset", case$formula)) {  # coxph's own robust score test leaves the offset out
    null <- cox_fit(case, data, robust = FALSE, control = coxph.control(iter.max = 0))
    scores <- rowsum(residuals(null, "score", weighted = TRUE), data[rownames(null$x), "id"])
    robust_score <- c(colSums(scores) %*% solve(crossprod(scores), colSums(scores)))
  }
  c(found, list(
    schoenfeld = by_event("schoenfeld"), scaled_schoenfeld = by_event("scaledsch"),
    expected = digest(predict(fit, type = "expected")),
    zph = lapply(setNames(transforms, transforms), function(g) unname(cox.zph(fit, g)$table[, 1])),
    concordance = list(estimate = pairs$concordance, se = sqrt(pairs$var),
                       counts = unname(colSums(rbind(pairs$count))),
                       clustered_se = unname(clustered$concordance["std"])),
    robust = robust$var, clustered = clustered$var, wald = unname(clustered$wald.test),
    robust_score = robust_score, curve = row_curve(clustered, data)
  ))
}

frailties <- function(case, data) {
  fit <- cox_fit(case, data, robust = FALSE)
  own <- !grepl("^(gamma|gauss):", names(coef(fit)))
  # A penalised fit's own residuals overlook the strata, so take those of its predictor.
  stratum <- if (grepl("strata", case$formula)) data$g else 0 * data$w
  held <- coxph(fit$y ~ offset(fit$linear.predictors) + strata(stratum), weights = data$w, ties = case$ties)
  list(params = I(unname(coef(fit)[own])), cov = fit$var[own, own],
       effects = digest(unname(coef(fit)[!own])), martingale = digest(residuals(held)))
}

formulas <- function(case, data) {
  fit <- cox_fit(case, data)
  list(params = I(unname(coef(fit))), loglik = fit$loglik, n = fit$n)
}

paths <- function(case, data) {
  fit <- cox_fit(case, data, robust = FALSE)
  subject <- as.numeric(names(which.max(table(data$id))))
  path <- data[data$id == subject, ]
  # R's error takes the current covariates to have held all along, so ask it only where they have.
  steady <- path[rep(1, nrow(path)), ]
  steady[c("entry", "time")] <- path[c("entry", "time")]
  steady <- survfit(fit, newdata = steady, id = id)
  path$age <- path$age + 5 * seq_len(nrow(path))
  curve <- survfit(fit, newdata = path, id = id)
  list(subject = subject, times = curve$time, survival = curve$surv,
       steady_se = steady$std.err * steady$surv)
}

curves <- function(case, data) {
  fit <- function(type) {
    do.call(survfit, list(as.formula(case$formula), data, weights = data$w, conf.type = type,
                          stype = if (case$estimator == "kaplan_meier") 1 else 2, robust = FALSE))
  }
  times <- some_times(data)
  types <- c("log-log", "log", "plain")
  limits <- lapply(setNames(types, types), function(type) {
    curve <- fit(type)
    at <- summary(curve, times = times, extend = TRUE)
    at$lower[at$surv == 1] <- at$upper[at$surv == 1] <- 1  # R has 1 or NA there
    list(lower = at$lower, upper = at$upper,
         quantile = t(sapply(seq_along(curve$strata), function(i) quantiles(curve[i], 0.3))))
  })
  curve <- fit("log")
  at <- summary(curve, times = times, extend = TRUE)
  list(times = times, survival = at$surv, se = at$std.err, limits = limits,
       counts = digest(cbind(curve$time, curve$n.risk, curve$n.event)[curve$n.event > 0, ]),
       rmst = unname(summary(curve, rmean = times[3])$table[, c("rmean", "se(rmean)")]))
}

robust_curves <- function(case, data) {
  cluster <- if (case$units == "rows") seq_len(nrow(data)) else data$id
  curve <- do.call(survfit, list(as.formula(case$formula), data, weights = data$w, cluster = cluster,
                                 stype = if (case$estimator == "kaplan_meier") 1 else 2))
  times <- some_times(data)
  at <- summary(curve, times = times, extend = TRUE)
  list(times = times, survival = at$surv, cumhaz_se = at$std.chaz, se = at$std.err)
}

logrank <- function(case, data) {
  test <- survdiff(as.formula(case$formula), data, rho = case$rho)
  list(statistic = test$chisq, observed = rowSums(cbind(test$obs)),
       expected = rowSums(cbind(test$exp)), variance = test$var)
}

aft <- function(case, data) {
  fit <- function(...) {
    do.call(survreg, list(as.formula(case$formula), data, weights = data$w, dist = case$dist,
                          control = survreg.control(100, 1e-13), model = TRUE, ...))
  }
  plain <- fit()
  errors <- function(cluster) {
    if (is.null(case$weights)) return(unname(sqrt(diag(fit(cluster = cluster)$var))))
    # survreg's own sandwich leaves the weights out of the scores.
    influence <- residuals(plain, "dfbeta", weighted = TRUE)
    unname(sqrt(colSums(rowsum(influence, cluster[as.integer(rownames(plain$model))])^2)))
  }
  median <- predict(plain, type = "quantile", p = 0.5, se.fit = TRUE)
  list(params = unname(c(coef(plain), if (case$dist != "exponential") log(plain$scale))),
       cov = unname(plain$var), loglik = plain$loglik,
       robust = errors(seq_len(nrow(data))), clustered = errors(data$id),
       median = unname(c(median$fit[1], median$se.fit[1])))
}

source(file.path(dirname(folders[2]), "states.R"))
source(file.path(dirname(folders[2]), "remedies.R"))
source(file.path(dirname(folders[2]), "durations.R"))
source(file.path(dirname(folders[2]), "effects.R"))
source(file.path(dirname(folders[2]), "episodes.R"))
source(file.path(dirname(folders[2]), "surveys.R"))
askers <- list(svycoxph = survey_cox, survey_others = survey_others,
               ate = effects_and_scores, tmerge = merged,
               intervals = in_intervals, glm = person_periods, tt = time_terms, glmnet = elastic_net,
               states = states, transitions = transitions, gray = gray, crr = fine_gray,
               finegray = late_fine_gray, tied_finegray = late_fine_gray,
               cox = cox, diagnostics = diagnostics, formulas = formulas, frailty = frailties, paths = paths,
               curves = curves, robust_curves = robust_curves, logrank = logrank, survreg = aft)
for (kind in names(cases)) {
  lines <- vapply(cases[[kind]], function(case) {
    found <- c(list(name = case$name), askers[[kind]](case, read_study(case)))
    as.character(jsonlite::toJSON(found, digits = I(11), auto_unbox = TRUE, na = "null"))
  }, "")
  writeLines(lines, file.path(folders[2], paste0(kind, ".jsonl")))
}
writeLines(paste0(R.version.string, ", survival ", packageVersion("survival")),
           file.path(folders[2], "VERSION"))
