# Seconds for survival's coxph, or for coxme's nested model on the last two columns.
source("read_table.R")
library(survival)
covariates <- head(features, -2)
nested <- sprintf("(1 | %s)", paste(tail(features, 2), collapse = "/"))
cat(seconds(
  if (arguments[1] == "coxph") {
    coxph(reformulate(covariates, "Surv(stop, event)"), table, ties = "breslow")
  } else {
    coxme::coxme(reformulate(c(covariates, nested), "Surv(stop, event)"), table, ties = "breslow")
  }
), "\n")
