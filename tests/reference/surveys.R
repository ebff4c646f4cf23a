# Complex surveys, for answers.R. These need the package survey too.
survey_design <- function(case, data) {
  suppressMessages(library(survey))
  options(survey.lonely.psu = "fail")
  data$g <- NULL  # svycoxph would take this column for a variable of its own
  replicates <- function(prefix, ...) {
    columns <- data[grep(paste0("^", prefix, "[0-9]+$"), names(data))]
    svrepdesign(data = data, repweights = columns, weights = ~weight, combined.weights = TRUE, ...)
  }
  stratified <- function(ids, ...) svydesign(ids, strata = ~region, nest = TRUE, data = data, ...)
  lonely <- function(rule) {
    options(survey.lonely.psu = rule)
    stratified(~lonely_psu, weights = ~weight)
  }
  design <- switch(case$design,
    psus = stratified(~psu, weights = ~weight),
    rows = stratified(~1, weights = ~weight),
    unstratified = svydesign(~psu, weights = ~weight, data = data),
    fpc = stratified(~psu, weights = ~weight, fpc = ~population),
    fractions = stratified(~psu, fpc = ~fraction),
    remove = lonely("remove"), adjust = lonely("adjust"), average = lonely("average"),
    jk1 = replicates("jk1_", type = "JK1", scale = 4 / 5),
    jkn = replicates("jkn_", type = "JKn", scale = 1, rscales = rep(4 / 5, 20)),
    jkn_mse = replicates("jkn_", type = "JKn", scale = 1, rscales = rep(4 / 5, 20), mse = TRUE),
    brr = replicates("half_", type = "BRR"),
    fay = replicates("fay_", type = "Fay", rho = 0.3),
    bootstrap = replicates("half_", type = "bootstrap"),
    sdr = replicates("fay_", type = "successive-difference", mse = TRUE))
  if (case$subpopulation) design <- subset(design, is_in_subpopulation == 1)
  design
}

survey_cox <- function(case, data) {
  design <- survey_design(case, data)
  fit <- eval(bquote(svycoxph(Surv(time, event) ~ x + z, design, method = .(case$ties), control = .(tight))))
  list(params = unname(coef(fit)), cov = unname(vcov(fit)[1:2, 1:2]), df = degf(design))
}

# Each row's influence comes from survfit, coxph or survreg, and its design variance from svytotal.
survey_others <- function(case, data) {
  design <- survey_design(case, data)
  used <- if (case$subpopulation) data[data$is_in_subpopulation == 1, ] else data
  used$row <- seq_len(nrow(used))
  standard_errors <- function(influence) unname(SE(svytotal(as.matrix(influence) / used$weight, design)))
  at <- function(curves) findInterval(c(2, 6), curves$time)

  km <- survfit(Surv(time, event) ~ 1, used, weights = weight, id = row, influence = TRUE)
  aj <- survfit(Surv(time, factor(cause, 0:3)) ~ 1, used, weights = weight, id = row, influence = TRUE)
  null <- coxph(Surv(time, event) ~ z, used, weights = weight, ties = "breslow", init = 0, iter.max = 0)
  scores <- resid(null, "score") * used$weight
  aft <- survreg(Surv(time, event) ~ x + z, used, weights = weight,
                 control = survreg.control(rel.tolerance = 1e-13))
  list(km = standard_errors(km$influence.surv[, at(km)]),
       aj = standard_errors(aj$influence.pstate[, at(aj) + 1, 2] * used$weight),
       logrank = (sum(scores) / standard_errors(scores))^2,
       aft = standard_errors(resid(aft, "dfbeta", weighted = TRUE)))
}
