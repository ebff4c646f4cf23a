# Adjusted curves and scores, for answers.R. These need the package riskRegression too.
effects_and_scores <- function(case, data) {
  suppressMessages({library(riskRegression); library(prodlim)})
  data$z <- factor(data$z)
  data$d <- as.numeric(data$cause > 0)
  fit <- do.call(coxph, list(Surv(time, d) ~ z + x, data, ties = "breslow", x = TRUE, control = tight))
  effect <- ate(fit, treatment = "z", data = data, times = c(2, 6), verbose = FALSE)$diffRisk
  out <- list(ate = rbind(effect$estimate, effect$se),
              uno = concordance(fit, timewt = "n/G2", ymax = 9)$concordance)
  for (key in c("plain", "causes")) {
    left <- if (key == "plain") Hist(time, d) ~ 1 else Hist(time, cause) ~ 1
    found <- Score(list(cbind(pnorm(data$x), pnorm(data$x))), left, data, times = c(2, 6), cause = 1)
    brier <- found$Brier$score
    out[[key]] <- rbind(brier$Brier[1:2], brier$Brier[3:4], found$AUC$score$AUC)
    out[[paste0(key, "_se")]] <- rbind(brier$se[3:4], found$AUC$score$se)
  }
  out
}
