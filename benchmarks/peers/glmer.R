# Seconds, and the variances, of lme4's three-level piecewise exponential model by Laplace.
source("read_table.R")
library(survival)
suppressMessages(library(lme4))
long <- survSplit(Surv(start, stop, event) ~ ., table, cut = as.numeric(arguments), episode = "bin")
elapsed <- seconds(fit <- suppressWarnings(glmer(
  event ~ 0 + factor(bin) + x00 + x01 + x02 + (1 | x03) + (1 | x04),
  long, poisson, offset = log(stop - start)
)))
cat(jsonlite::toJSON(c(elapsed, rev(unlist(VarCorr(fit))))), "\n")
