# Seconds for a whole dynamichazard fit of the drives, with the priors that it needs.
source("read_table.R")
suppressMessages(library(dynamichazard))
table[features] <- scale(table[features])
size <- length(features) + 1
cat(seconds(suppressMessages(ddhazard(
  reformulate(features, "Surv(start, stop, event)"), table, model = "exponential", by = 720,
  max_T = 60 * 720, id = table$id, Q_0 = diag(0.1, size), Q = diag(1e-5, size),
  control = ddhazard_control(NR_eps = 1e-4, n_threads = as.integer(arguments[1]))
))), "\n")
