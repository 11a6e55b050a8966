# Seconds for riskRegression's Score with its errors, at best of five: of a Cox model fitted to the
# first half of the table, and of ready-made risks. Then the AUC and Brier score of those risks.
source("read_table.R")
suppressMessages({
  library(riskRegression)
  library(prodlim)
  library(survival)
})
time <- as.numeric(arguments[1])
first <- seq_len(nrow(table) / 2)
formula <- reformulate(features, "Surv(stop, event)")
fit <- coxph(formula, table[first, ], ties = "breslow", x = TRUE)
new <- table[-first, ]
score <- function(model) {
  Score(list(model), Hist(stop, event) ~ 1, data = new, times = time, summary = "ipa")
}
taken <- sapply(list(fit, new$risk), function(model) min(replicate(5, seconds(score(model)))))
found <- score(new$risk)
cat("[", paste(c(taken, found$AUC$score$AUC, found$Brier$score$Brier[2]), collapse = ","), "]\n")
