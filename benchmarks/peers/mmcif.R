# Seconds for mmcif to fit the clustered competing-risks model, without standard errors.
source("read_table.R")
library(mmcif)
threads <- as.integer(arguments[1])
table$cause <- ifelse(table$cause == 0, 3L, table$cause)  # its label for censoring
cat(seconds({
  model <- mmcif_data(~ x, table, cause = cause, time = stop, cluster_id = pair, max_time = 80, spline_df = 1L)
  mmcif_fit(mmcif_start_values(model, n_threads = threads)$upper, model, n_threads = threads)
}), "\n")
