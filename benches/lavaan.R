# Times one lavaan fit. Arguments: a CSV file, a model file, and further arguments of sem() as R text.
# Prints the version, the seconds and the chi-square.
suppressMessages(library(lavaan))
given <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(given[1])
arguments <- c(list(model = paste(readLines(given[2]), collapse = "\n"), data = rows),
               eval(parse(text = paste0("list(", given[3], ")"))))
run <- function() {
  fit <- do.call("sem", arguments)
  parameterEstimates(fit, standardized = TRUE)
  fitMeasures(fit)
}
times <- system.time(measures <- run())[["elapsed"]]
# The first call also loads code, which matters only when the fit is quick.
while (sum(times) < 3) times <- c(times, system.time(run())[["elapsed"]])
statistic <- if ("chisq.scaled" %in% names(measures)) "chisq.scaled" else "chisq"
cat(as.character(packageVersion("lavaan")), min(times), format(measures[[statistic]], digits = 12), "\n")
