# R's runs of one workload, reported as measure.py reports those of the Python libraries.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::read_json(file.path(folder, "job.json"), simplifyVector = TRUE)
data <- as.data.frame(sapply(job$columns, simplify = FALSE, function(name) {
  values <- readBin(file.path(folder, name), "double", job$n_rows)
  if (startsWith(name, "text")) sprintf("level%02d", values) else values
}))
formula <- as.formula(job$formula)
fit <- function(...) coxph(formula, data, ties = job$ties, ...)
if (job$task == "ph_test") fitted <- fit(x = TRUE)
call <- switch(job$task,
  ph_test = function() cox.zph(fitted)$table[, 1],
  logrank = function() survdiff(formula, data)$chisq,
  kaplan_meier = function() survfit(formula, data)$surv[1:100],
  weibull = function() coef(survreg(formula, data))[-1],
  function() coef(fit())
)
if (!is.null(job$code)) call <- function() eval(parse(text = job$code))

megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) * 1024 / 1e6
}
spent <- runs <- 0
invisible(gc())
while (spent < job$budget && (runs < 5 || (spent < 4 && runs < 1000))) {
  cat("5", file = "/proc/self/clear_refs")
  before <- megabytes("VmRSS")
  began <- Sys.time()
  estimates <- call()
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  run <- list(seconds = seconds, memory = megabytes("VmHWM") - before, estimates = I(unname(estimates)))
  cat(jsonlite::toJSON(run, auto_unbox = TRUE, digits = NA, na = "null"), "\n", sep = "")
  flush(stdout())
  spent <- spent + seconds
  runs <- runs + 1
}
