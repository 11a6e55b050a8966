# Reads the table that common.run_r writes: one file of doubles for each column.
arguments <- commandArgs(trailingOnly = TRUE)
paths <- list.files(arguments[1], full.names = TRUE)
table <- as.data.frame(lapply(
  setNames(paths, basename(paths)),
  function(path) readBin(path, "double", file.size(path) / 8)
))
arguments <- arguments[-1]
features <- grep("^x", names(table), value = TRUE)
seconds <- function(work) system.time(work)[["elapsed"]]
