# lme4 as a whole command: read the table, fit, and save the coefficients, group scales and any sigma.
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
family <- sub("bernoulli", "binomial", arguments[3])
fit <- if (family == "gaussian") lme4::lmer(formula, table) else lme4::glmer(formula, table, family)
factors <- sapply(lme4::findbars(formula), function(term) deparse(term[[3]]))
scales <- unlist(lapply(lme4::VarCorr(fit)[factors], attr, "stddev"))
write(c(lme4::fixef(fit), scales, if (family == "gaussian") sigma(fit)), arguments[4], 1)
