# Writes the small R files that the tests in tests/io read. Run from this folder, with haven.
people <- data.frame(
  id = 1:4,
  town = c("Z\u00fcrich", NA, iconv("S\u00e3o Paulo", "UTF-8", "latin1"), "Lyon"),
  grade = factor(c("low", "high", NA, "low"), c("low", "high"), ordered = TRUE),
  smokes = c(TRUE, FALSE, NA, TRUE),
  income = c(1.5, NA, 3, 99),
  born = as.Date(c("1970-01-02", NA, "1901-05-06", "2020-02-29")),
  seen = as.POSIXct("2020-06-01 12:30:00", tz = "Europe/Paris") + 0:3
)
people$sex <- haven::labelled(c(2, 1, 1, 2), c(male = 1, female = 2), label = "Sex at birth")
people$hours <- haven::labelled_spss(c(40, 999, 20, 0), c(refused = 999), na_values = 999)
attr(people$income, "label") <- "Income"
saveRDS(people, "people.rds")
towns <- data.frame(size = c(3L, NA))
note <- "not a table"
save(people, towns, note, file = "several.rda", compress = "xz", version = 2)
scores <- data.frame(y = c(1, 0, 1, 0), x = c(1.5, 2, 3.25, 4))
fit <- glm(y ~ x, binomial, scores)
bytes <- as.raw(1:3)
save(fit, bytes, scores, file = "model.rda", compress = "xz")
