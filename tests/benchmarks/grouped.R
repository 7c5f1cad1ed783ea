# Prints the seconds of a second fit of the `grouped` model of nested.py, to the table that is named.
rows <- read.table(commandArgs(trailingOnly = TRUE)[1], header = TRUE)
rows[c("first", "second")] <- lapply(rows[c("first", "second")], factor)
fit <- function() glmmTMB::glmmTMB(y ~ 1 + (1 | first) + (1 | second), rows)
stopifnot(fit()$fit$convergence == 0)
cat(system.time(fit())[["elapsed"]])
