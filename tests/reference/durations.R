# Intervals and discrete time, for answers.R.
in_intervals <- function(case, data) {
  left <- ifelse(data$k > 1, data$time, floor(data$time / 2))
  left[left == 0] <- ifelse(data$event == 1, NA, 1)[left == 0]
  shift <- 5 * (case$dist %in% c("gaussian", "logistic"))
  data$y <- Surv(left - shift, ifelse(data$event == 1, data$time, NA) - shift, type = "interval2")
  fit <- survreg(y ~ x + z, data, weights = w, dist = case$dist, scale = case$scale, rel.tolerance = 1e-12, iter.max = 200)
  list(values = unname(c(coef(fit), if (case$scale == 0) log(fit$scale), sqrt(diag(fit$var)), fit$loglik[2])),
       quantile = unname(predict(fit, data[1, ], type = "quantile", p = 0.2)))
}

person_periods <- function(case, data) {
  data$y <- as.numeric(data$cause > 0)
  long <- survSplit(Surv(entry, time, y) ~ x + z + k + off, data, cut = 1:500)
  long$g <- if (case$baseline == "log") cbind(1, log(long$time)) else model.matrix(~ 0 + cut(time, c(0, 2, 6, Inf)), long)
  fit <- glm(y ~ 0 + x + z + g + offset(off), binomial(case$link), long, weights = k, epsilon = 1e-15, maxit = 100)
  list(values = unname(c(coef(fit), -deviance(fit) / 2)))
}
