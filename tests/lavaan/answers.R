# Fits the jobs that regenerate.py wrote into a folder, and leaves one JSON file for each there.
suppressMessages(library(lavaan))

# Lists become objects and vectors become arrays; a value marked with I() stands alone.
json <- function(x) {
  if (is.null(x)) return("null")
  if (is.list(x)) {
    members <- paste0('"', names(x), '":', vapply(x, json, ""), collapse = ",")
    return(paste0("{", members, "}"))
  }
  text <- if (is.character(x)) {
    encodeString(unclass(x), quote = '"')
  } else if (is.logical(x)) {
    ifelse(is.na(x), "null", tolower(x))
  } else {
    ifelse(is.finite(x), sprintf("%.8g", x), "null")
  }
  if (inherits(x, "AsIs")) text else paste0("[", paste(text, collapse = ","), "]")
}

scalars <- function(x) lapply(as.list(unclass(x)), I)

# A part that lavaan cannot compute is stored as null, and is not compared.
attempt <- function(value) tryCatch(suppressWarnings(value), error = function(e) NULL)

fit_job <- function(job) {
  data <- read.csv(job$data)
  source <- if (is.null(job$n)) {
    list(data = data)
  } else {
    list(sample.cov = `rownames<-`(as.matrix(data), names(data)), sample.nobs = job$n)
  }
  do.call(if (job$growth) "growth" else "sem", c(list(model = job$model), source, job$options))
}

# The value in the data; empty with one group, and for a defined parameter.
group_of <- function(fit, table) {
  labels <- lavInspect(fit, "group.label")
  if (length(labels) < 2) rep("", nrow(table)) else c("", labels)[table$group + 1]
}

keys <- function(fit, table) {
  list(lhs = table$lhs, op = table$op, rhs = table$rhs, group = group_of(fit, table))
}

estimates <- function(fit) {
  table <- parameterEstimates(fit, standardized = TRUE)
  id <- function(rows) do.call(paste, keys(fit, rows))
  stated <- parTable(fit)[match(id(table), id(parTable(fit))), ]
  standard <- attempt(standardizedSolution(fit))
  c(keys(fit, table), list(
    label = stated$label, free = stated$free > 0, est = table$est, se = table$se,
    std_lv = table$std.lv, std_all = table$std.all,
    std_se = if (!is.null(standard)) standard$se[match(id(table), id(standard))]
  ))
}

r_squared <- function(fit) {
  table <- parameterEstimates(fit, rsquare = TRUE)
  table <- table[table$op == "r2", ]
  if (is.null(table$group)) table$group <- table$block
  list(variable = table$lhs, group = group_of(fit, table), r2 = table$est)
}

modifications <- function(fit) {
  table <- head(modindices(fit, sort. = TRUE), 5)
  c(keys(fit, table), list(mi = table$mi, epc = table$epc))
}

first_scores <- function(fit, method) {
  scores <- lavPredict(fit, method = method)
  if (is.list(scores)) scores <- scores[[1]]
  as.data.frame(unclass(scores)[1:5, , drop = FALSE])
}

wald <- function(fit, constraints) {
  test <- lavTestWald(fit, constraints = constraints)
  scalars(c(statistic = test$stat, df = test$df, p = test$p.value))
}

difference <- function(fit, job) {
  test <- lavTestLRT(fit, fit_job(job))[2, ]
  scalars(c(statistic = test[["Chisq diff"]], df = test[["Df diff"]], p = test[["Pr(>Chisq)"]]))
}

describe <- function(fit, job) {
  measures <- attempt(scalars(fitMeasures(fit)))
  if (!is.null(measures)) names(measures) <- gsub(".", "_", names(measures), fixed = TRUE)
  list(
    n = I(lavInspect(fit, "ntotal")),
    estimates = estimates(fit),
    measures = measures,
    r2 = attempt(r_squared(fit)),
    modifications = attempt(modifications(fit)),
    residuals = if (job$residuals) {
      attempt(as.data.frame(unclass(resid(fit, type = "standardized")$cov)))
    },
    scores = if (job$scores) {
      list(regression = first_scores(fit, "regression"), bartlett = first_scores(fit, "Bartlett"))
    },
    wald = if (!is.null(job$wald)) wald(fit, job$wald),
    difference = if (!is.null(job$restricted)) suppressWarnings(difference(fit, job$restricted))
  )
}

answer <- function(job) {
  said <- character()
  note <- function(warning) {
    said <<- c(said, trimws(gsub("\\s+", " ", conditionMessage(warning))))
    invokeRestart("muffleWarning")
  }
  fit <- withCallingHandlers(fit_job(job), warning = note)
  converged <- lavInspect(fit, "converged")
  c(list(converged = I(converged), warnings = unique(said)), if (converged) describe(fit, job))
}

setwd(commandArgs(trailingOnly = TRUE)[1])
writeLines(packageDescription("lavaan")$Version, "version")
jobs <- dget("jobs.R")
for (name in names(jobs)) {
  result <- tryCatch(answer(jobs[[name]]), error = function(e) {
    message(name, ": ", conditionMessage(e))
    NULL
  })
  writeLines(json(result), paste0(name, ".json"))
}
