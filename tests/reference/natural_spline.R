# Rscript tests/reference/natural_spline.R > tests/reference/natural_spline.json
library(splines)
x <- c(0.3, 1, 1, 1.7, 2.2, 3.1, 4, 4.4, 5.9, 7, 8.5, 12)
new <- c(-4, 0.3, 2, 11, 30)
bases <- list(
  "ns(x)" = ns(x),
  "ns(x, 2)" = ns(x, 2),
  "ns(x, df=3)" = ns(x, df = 3),
  "ns(x, 5)" = ns(x, 5),
  "ns(x, knots=c(5, 2))" = ns(x, knots = c(5, 2)),
  "ns(x, 4, intercept=TRUE)" = ns(x, 4, intercept = TRUE),
  "ns(x, 3, boundary_knots=c(1, 8))" = ns(x, 3, Boundary.knots = c(1, 8))
)
values <- lapply(bases, function(b) unname(rbind(b, predict(b, new))))
cat(jsonlite::toJSON(list(x = x, new = new, bases = values), digits = 13), "\n")
