# Fits each trial that record_lme4.py lists, and writes what lme4 and emmeans say of it.
suppressMessages({
  library(lme4)
  library(emmeans)
  library(jsonlite)
})
emm_options(lmer.df = "asymptotic", msg.interaction = FALSE, msg.nesting = FALSE, rg.limit = 1e6)
folder <- commandArgs(trailingOnly = TRUE)[1]

means_of <- function(fit, book, factor, by) {
  grid <- emmeans(fit, factor, by = by)
  means <- as.data.frame(grid)
  level <- as.character(means[[factor]])
  within <- if (is.null(by)) rep("all", nrow(means)) else as.character(means[[by]])
  # The average SED is over the estimable differences between levels that have plots.
  pairs <- as.data.frame(contrast(grid, "pairwise", by = by, adjust = "none"))
  pairs$within <- if (is.null(by)) "all" else as.character(pairs[[by]])
  sown <- paste(book[[factor]], if (is.null(by)) "all" else book[[by]])
  has_plots <- function(side) paste(sub(" .*", "", side), pairs$within) %in% sown
  tested <- has_plots(pairs$contrast) & has_plots(sub(".* - ", "", pairs$contrast))
  sed <- as.list(sqrt(tapply(ifelse(tested, pairs$SE^2, NA), pairs$within, mean, na.rm = TRUE)))
  list(level = level, within = within, mean = means$emmean, se = means$SE, sed = sed)
}

answer <- function(trial) {
  book <- read.csv(file.path(folder, paste0(trial$name, ".csv")), stringsAsFactors = TRUE)
  book <- droplevels(book[!is.na(book$y), ])
  formula <- as.formula(trial$formula)
  if (is.null(findbars(formula))) {
    fit <- do.call(lm, list(formula, book))
    result <- list(variances = list(Residual = sigma(fit)^2))
  } else {
    fit <- do.call(lmer, list(formula, book))
    parts <- as.data.frame(VarCorr(fit))
    result <- list(variances = as.list(setNames(parts$vcov, parts$grp)))
    if ("gen" %in% parts$grp) {
      result$blups <- as.list(setNames(ranef(fit)$gen[, 1], rownames(ranef(fit)$gen)))
    }
  }
  result$tables <- lapply(trial$tables, function(one) means_of(fit, book, one$factor, one$by))
  result
}

trials <- read_json(file.path(folder, "trials.json"))
answers <- lapply(trials, function(trial) suppressMessages(answer(trial)))
versions <- sapply(c("lme4", "emmeans"), function(name) format(packageVersion(name)))
write_json(
  list(versions = as.list(versions), answers = answers), file.path(folder, "answers.json"),
  auto_unbox = TRUE, digits = I(7), na = "null"
)
