# Seconds for cmprsk's crr, with or without its errors; then the coefficients, and any errors.
source("read_table.R")
variance <- arguments[1] == "True"
taken <- seconds(fit <- cmprsk::crr(table$stop, table$cause, table[features], variance = variance))
cat("[", paste(c(taken, fit$coef, if (variance) sqrt(diag(fit$var))), collapse = ","), "]\n")
