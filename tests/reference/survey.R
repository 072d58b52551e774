# Writes survey.json, the values that tests/test_against_r.py compares with.
# Run from this folder with R's survey, survival, MatchIt, Hmisc and jsonlite packages: Rscript survey.R
suppressMessages({library(survey); library(splines); library(jsonlite)})
data(api)
data(nhanes)
cases <- list()
keep <- function(name, x, ...) {
  cases[[name]] <<- list(coef = I(unname(c(coef(x)))), se = I(unname(c(unlist(SE(x))))), ...)
}
tight <- glm.control(epsilon = 1e-14, maxit = 100)

designs <- list(
  strat = svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = apistrat),
  clus1 = svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1),
  clus2 = svydesign(~dnum + snum, fpc = ~fpc1 + fpc2, data = apiclus2),
  clus2_replace = svydesign(~dnum + snum, weights = ~pw, data = apiclus2),
  fraction = svydesign(~1, strata = ~stype, fpc = ~I(1 / pw), data = apistrat)
)
designs$jackknife1 <- as.svrepdesign(designs$clus1)
designs$jackknife_n <- as.svrepdesign(designs$strat)

# Replicate weights from a formula, so that Python can build the same ones.
factors <- outer(seq_len(nrow(apistrat)), 1:12, function(i, r) 1 + 0.8 * sin(i * r + r^2))
replicated <- function(...) suppressWarnings(
  svrepdesign(data = apistrat, weights = ~pw, repweights = apistrat$pw * factors, ...)
)
designs <- c(designs, list(
  brr = replicated(type = "BRR"),
  fay = replicated(type = "Fay", rho = 0.3),
  jk1 = replicated(type = "JK1"),
  jk2 = replicated(type = "JK2"),
  jkn = replicated(type = "JKn", scale = 1, rscales = (1:12) / 13),
  acs = replicated(type = "ACS", mse = TRUE),
  sdr = replicated(type = "successive-difference", mse = TRUE),
  bootstrap = replicated(type = "bootstrap"),
  other = replicated(type = "other", scale = 0.3, rscales = rep(c(0, 1, 2), 4)),
  brr_mse = replicated(type = "BRR", mse = TRUE)
))

types <- data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018))
targets <- data.frame(sch.wide = c("No", "Yes"), Freq = c(1072, 5122))
exact <- list(maxit = 500, epsilon = 1e-10)
designs$poststratified <- postStratify(designs$clus1, ~stype, types)
designs$poststratified_jackknife <- postStratify(designs$jackknife1, ~stype, types)
designs$raked_jackknife <- rake(designs$jackknife1, list(~stype, ~sch.wide), list(types, targets), exact)
keep("raked mean", svymean(~api00 + meals,
  rake(designs$clus1, list(~stype, ~sch.wide), list(types, targets), exact)))

for (name in names(designs)) {
  design <- designs[[name]]
  keep(paste(name, "mean"), svymean(~api00 + awards, design), df = degf(design))
  keep(paste(name, "total"), svytotal(~api.stu, design))
  keep(paste(name, "domain"), svymean(~api00, subset(design, meals > 40)))
  keep(paste(name, "by"), svyby(~api00, ~awards, design, svymean))
  keep(paste(name, "gaussian"), svyglm(api00 ~ ell + stype, design))
  keep(paste(name, "logit"), svyglm(awards ~ ell + meals, design, family = quasibinomial, control = tight))
}

health <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = nhanes)
lonely <- subset(nhanes, !(SDMVSTRA %in% c(75, 80) & SDMVPSU == 2))
for (rule in c("remove", "certainty", "adjust", "average")) {
  options(survey.lonely.psu = rule)
  design <- svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = lonely)
  keep(paste("lonely", rule), svymean(~HI_CHOL, design, na.rm = TRUE))
  keep(paste("lonely domain", rule), svymean(~RIAGENDR, subset(design, SDMVSTRA < 85 & race == 2)))
}
options(survey.lonely.psu = "fail")

strat <- designs$strat
fit <- svyglm(HI_CHOL ~ agecat + factor(race), health, family = quasibinomial, control = tight)
test <- regTermTest(fit, ~factor(race))
keep("nhanes logit", fit, df = fit$df.residual, p = I(unname(coef(summary(fit))[, 4])),
     f = c(test$Ftest), f_p = c(test$p))
keep("probit", svyglm(awards ~ ell + meals, strat, family = quasibinomial("probit"), control = tight))
keep("poisson", svyglm(api.stu ~ stype + offset(log(enroll)), strat, family = quasipoisson, control = tight))
keep("gamma", svyglm(api00 ~ ell + meals, strat, family = Gamma("log"), control = tight))
keep("gamma inverse", svyglm(api00 ~ ell + meals, strat, family = Gamma, control = tight))
keep("cloglog", svyglm(awards ~ ell, strat, family = quasibinomial("cloglog"), control = tight))
keep("deff mean", x <- svymean(~api00 + awards, strat, deff = TRUE), deff = I(unname(deff(x))))
keep("deff total", x <- svytotal(~enroll, strat, deff = TRUE), deff = I(unname(c(deff(x)))))
keep("deff replace", x <- svymean(~api00, strat, deff = "replace"), deff = I(unname(c(deff(x)))))
keep("domain contrast", svycontrast(svyby(~api00, ~awards, designs$clus1, svymean, covmat = TRUE), c(-1, 1)))
keep("ratio contrast", svycontrast(svymean(~api00 + api99, designs$clus1), quote(api00 / api99)))
for (name in c("strat", "clus1", "brr")) {
  x <- svyquantile(~api00, designs[[name]], c(0.25, 0.5, 0.75))
  keep(paste(name, "quantile"), x, lower = unname(confint(x)[, 1]), upper = unname(confint(x)[, 2]))
}
new <- data.frame(ell = c(5, 40, 95), meals = c(10, 50, 90), stype = c("E", "M", "H"))
logit <- function(formula) svyglm(formula, strat, family = quasibinomial, control = tight)
keep("predict", predict(logit(awards ~ ell + stype), new, type = "response"))
# survey 4.1's own predict() gives other values here than predict.glm, which keeps the fitted knots.
cases[["predict spline"]] <- unname(predict.glm(logit(awards ~ ns(ell, 3) + poly(meals, 2)), new))

formulas <- c(
  "api00 ~ ell + I(ell^2) + sqrt(meals) + log(api.stu)",
  "api00 ~ poly(ell, 3) + poly(meals, 2, raw = TRUE)",
  "api00 ~ ns(ell, df = 4) + bs(meals, df = 5)",
  "api00 ~ ns(ell, knots = c(10, 30)) + bs(meals, knots = 50, degree = 2)",
  "api00 ~ relevel(factor(stype), ref = 'M') + as.factor(yr.rnd)",
  "api00 ~ cut(meals, c(0, 20, 60, Inf), include.lowest = TRUE) + cut(ell, 3)",
  "api00 ~ ifelse(ell > 20 & meals < 80, ell, 0) + I(!stype %in% c('E', 'M') | ell >= 50)",
  "api00 ~ scale(ell) + I(meals - mean(meals)) + I(-ell^2 / 100) + I(enroll %/% 100 %% 3)",
  "api00 ~ stype * ell",
  "api00 ~ (stype + ell + meals)^2 - ell:meals",
  "api00 ~ stype / ell",
  "api00 ~ ell %in% stype",
  "api00 ~ I(meals > 40):ell",
  "api00 ~ 0 + I(meals > 40) + stype",
  "api00 ~ 0 + stype + awards",
  "log(api00) ~ acs.k3 + I(acs.46 > 29) + pmin(ell, 30) + I(cnum %in% 1:18)"
)
for (formula in formulas) keep(formula, svyglm(as.formula(formula), strat))

# Describing and testing
value <- function(name, x) cases[[name]] <<- I(unname(as.numeric(unlist(x))))
for (name in c("strat", "clus1", "jackknife1")) {
  d <- designs[[name]]
  test <- svychisq(~stype + awards, d)
  value(paste(name, "chisq"), c(test$statistic, test$parameter, test$p.value))
  test <- svyttest(api00 ~ awards, d)
  value(paste(name, "ttest"), c(test$estimate, test$statistic, test$p.value))
  keep(paste(name, "ratio"), svyratio(~api.stu, ~enroll, d))
  value(paste(name, "anova"), regTermTest(svyglm(api00 ~ stype, d), ~stype)$p)
  value(paste(name, "variance"), coef(svyvar(~api00, d)))
}
value("rank", svyranktest(api00 ~ awards, designs$clus1)$p.value)
test <- svychisq(~stype + poor, update(designs$clus1, poor = cut(meals, c(-1, 50, 90, 100))))
value("chisq with an empty cell", c(test$statistic, test$parameter, test$p.value))
for (method in c("beta", "logit")) {
  value(paste("prop", method), confint(svyciprop(~I(ell > 30), designs$clus1, method = method)))
}
totals <- c(6194, 755, 1018, 3914069)
for (name in c("clus1", "jackknife1")) {
  settings <- list(
    linear = list(), raking = list(calfun = "raking"), bounded = list(bounds = c(0.6, 1.6))
  )
  for (kind in names(settings)) {
    if (name == "jackknife1" && kind == "bounded") next
    given <- list(designs[[name]], ~stype + api99, totals, epsilon = 1e-12, maxit = 200)
    keep(paste(name, "calibrated", kind), svymean(~api00, do.call(calibrate, c(given, settings[[kind]]))))
  }
}
value("trimmed", weights(trimWeights(designs$clus2, upper = 100, strict = TRUE)))
families <- list(
  "gamma inverse" = Gamma(), "gamma log" = Gamma("log"), "gaussian log" = gaussian("log"),
  "inverse_gaussian inverse_squared" = inverse.gaussian(), "poisson sqrt" = quasipoisson("sqrt"),
  "poisson identity" = quasipoisson("identity"), "binomial log" = quasibinomial("log"),
  "binomial cloglog" = quasibinomial("cloglog"), "binomial identity" = quasibinomial("identity"),
  "binomial cauchit" = quasibinomial("cauchit"), "binomial logit" = quasibinomial()
)
for (name in names(families)) {
  formula <- if (startsWith(name, "binomial")) awards ~ stype + ell else api00 ~ stype + ell
  fit <- svyglm(formula, designs$strat, family = families[[name]], control = tight)
  each <- c("response", "working", "deviance")
  root <- sqrt(fit$prior.weights)  # which R's deviance residuals include
  residuals <- sapply(each, function(type) residuals.glm(fit, type) / root^(type == "deviance"))
  keep(paste("named", name), fit, residuals = I(c(residuals[1:3, ])), mcfadden = 1 - fit$deviance / fit$null.deviance)
}
value("psrsq", c(psrsq(fit, "Cox-Snell"), psrsq(fit, "Nagelkerke")))
keep("rcs", svyglm(api00 ~ Hmisc::rcspline.eval(api99, nk = 4, inclx = TRUE), designs$strat))

# MatchIt, without weights
schools <- transform(apistrat, t = as.integer(awards == "Yes"))
for (estimand in c("ATT", "ATE")) {
  found <- MatchIt::matchit(t ~ meals + ell + stype, schools, method = "cem", estimand = estimand)
  value(paste("cem", estimand), found$weights)
}
cuts <- list(meals = c(20, 50, 80), ell = 3)
value("cem cutpoints", MatchIt::matchit(t ~ meals + ell + stype, schools, method = "cem", cutpoints = cuts)$weights)
found <- MatchIt::matchit(t ~ api99 + meals + ell, transform(schools, t = 1 - t), link = "probit")
value("probit scores", found$distance[1:10])

# Survival, on follow-up made from the schools' columns, with many ties
library(survival)
followed <- update(
  designs$clus1, time = meals %/% 5 + 1, entry = pmin(ell %/% 10, meals %/% 5), event = awards == "Yes"
)
for (formula in c(
  "Surv(time, event) ~ mobility + stype", "Surv(entry, time, event) ~ mobility + api99",
  "Surv(time, event) ~ mobility + api99 + strata(stype)",
  "Surv(entry, time, event) ~ mobility + strata(stype) + offset(api99 / 1000)"
)) for (ties in c("efron", "breslow")) {
  keep(paste(ties, formula), svycoxph(as.formula(formula), followed, method = ties))
}
for (formula in c("Surv(time, event) ~ stype", "Surv(entry, time, event) ~ stype")) {
  curves <- survfit(as.formula(formula), followed$variables, weights = api.stu)
  value(paste("curves", formula), summary(curves, times = c(4, 9))$surv)
  value(paste("medians", formula), quantile(curves, 0.5)$quantile)
}
curves <- survfit(Surv(time, event) ~ stype, followed$variables, weights = api.stu)
value("restricted means", summary(curves, rmean = 9)$table[, "rmean"])
null <- coxph(Surv(time, event) ~ stype, followed$variables, ties = "breslow", iter.max = 0)
scores <- svytotal(residuals(null, "score"), followed)
value("logrank", coef(scores) %*% solve(vcov(scores), coef(scores)))

write_json(list(survey = as.character(packageVersion("survey")), cases = cases), "survey.json",
           auto_unbox = TRUE, digits = I(13), pretty = TRUE)
