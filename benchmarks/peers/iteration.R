# Seconds per EM iteration of dynamichazard: the difference between a long and a short fit.
# Only its compiled EM loop is timed, as its set-up is long and would add noise.
source("read_table.R")
suppressMessages(library(dynamichazard))
method <- arguments[1]
settings <- as.numeric(arguments[-1])
names(settings) <- c("bins", "intercept", "Q0", "Q", "threads", "extra")
size <- length(features) + 1

clock <- new.env()
invisible(suppressMessages(trace(
  "ddhazard_fit_cpp", where = asNamespace("dynamichazard"), print = FALSE,
  tracer = function() clock$began <- proc.time()[["elapsed"]],
  exit = function() clock$took <- proc.time()[["elapsed"]] - clock$began
)))

time_fit <- function(iterations) {
  control <- ddhazard_control(
    method = method, n_max = iterations, eps = 1e-300, n_threads = settings[["threads"]],
    save_risk_set = FALSE, save_data = FALSE
  )
  fit <- suppressMessages(suppressWarnings(ddhazard(
    reformulate(features, "Surv(start, stop, event)"), table, model = "logit", by = 1,
    max_T = settings[["bins"]], id = table$id, a_0 = c(settings[["intercept"]], rep(0, size - 1)),
    Q_0 = diag(settings[["Q0"]], size), Q = diag(settings[["Q"]], size), control = control
  )))
  stopifnot(fit$LR == 1)  # a lower rate would mean that it had started again
  clock$took
}

short <- time_fit(1)
long <- time_fit(1 + settings[["extra"]])
cat((long - short) / settings[["extra"]], "\n")
