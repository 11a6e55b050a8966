# Seconds for cmprsk's crr, then its coefficients and their standard errors.
source("read_table.R")
taken <- seconds(fit <- cmprsk::crr(table$stop, table$cause, table[features]))
cat("[", paste(c(taken, fit$coef, sqrt(diag(fit$var))), collapse = ","), "]\n")
