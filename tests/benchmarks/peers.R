# R's runs of one workload, reported as measure.py reports those of the Python libraries.
# Usage: Rscript peers.R FOLDER, where peers.py has written job.json and a file for each column.
library(survival)

folder <- commandArgs(trailingOnly = TRUE)
job <- jsonlite::read_json(file.path(folder, "job.json"), simplifyVector = TRUE)

# Every column is stored as binary doubles, and a text column as the codes of its levels.
read_column <- function(name) {
  values <- readBin(file.path(folder, name), "double", job$n_rows)
  if (startsWith(name, "text")) sprintf("level%02d", values) else values
}

# The code that a job may bring refers to these two variables.
data <- as.data.frame(sapply(job$columns, read_column, simplify = FALSE))
formula <- as.formula(job$formula)

fit_cox <- function(...) coxph(formula, data, ties = job$ties, ...)
if (job$task == "ph_test") {
  untimed_fit <- fit_cox(x = TRUE)
}

# The call to time. It returns the estimates that contenders.py lists for each task.
timed_call <- switch(job$task,
  ph_test = function() cox.zph(untimed_fit)$table[, "chisq"],
  logrank = function() survdiff(formula, data)$chisq,
  kaplan_meier = function() survfit(formula, data)$surv[1:100],
  weibull = function() coef(survreg(formula, data))[-1],
  function() coef(fit_cox())
)
if (!is.null(job$code)) {
  timed_call <- function() eval(parse(text = job$code))
}

# This process's resident memory: "VmRSS" is the present amount, and "VmHWM" the peak.
megabytes <- function(field) {
  line <- grep(field, readLines("/proc/self/status"), value = TRUE)
  kibibytes <- as.numeric(gsub("[^0-9]", "", line))
  kibibytes * 1024 / 1e6
}

# The same rule as in measure.py.
needs_another_run <- function(n_runs, total_seconds) {
  if (total_seconds >= job$budget) return(FALSE)
  if (n_runs < 5) return(TRUE)
  total_seconds < 4 && n_runs < 1000
}

n_runs <- 0
total_seconds <- 0
invisible(gc())
while (needs_another_run(n_runs, total_seconds)) {
  cat("5", file = "/proc/self/clear_refs")  # resets the peak
  memory_before <- megabytes("VmRSS")

  started_at <- Sys.time()
  estimates <- timed_call()
  seconds <- as.numeric(Sys.time() - started_at, units = "secs")

  record <- list(
    seconds = seconds,
    memory = megabytes("VmHWM") - memory_before,
    estimates = I(unname(estimates))  # I() keeps a single estimate in an array
  )
  cat(jsonlite::toJSON(record, auto_unbox = TRUE, digits = NA, na = "null"), "\n", sep = "")
  flush(stdout())

  n_runs <- n_runs + 1
  total_seconds <- total_seconds + seconds
}
