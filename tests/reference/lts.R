# Writes lts.json: robustbase's raw least trimmed squares fits.
# Run from the repository's root: Rscript tests/reference/lts.R

library(robustbase)

reference <- function(formula, data, alpha = 0.5, counts = NULL) {
  if (!is.null(counts)) data <- data[rep(seq_len(nrow(data)), counts), ]
  fit <- ltsReg(formula, data, alpha = alpha, mcd = FALSE)
  X <- model.matrix(formula, data)
  y <- model.response(model.frame(formula, data))
  squares <- sort((y - X %*% fit$raw.coefficients)^2)
  result <- list(alpha = alpha, h = fit$quan, objective = sum(squares[1:fit$quan]))
  result$counts <- counts
  result
}

un <- na.omit(read.csv("data/un.csv", na.strings = ""))
crime <- read.csv("data/crime.csv")
vietnam <- read.csv("data/vietnam.csv.gz")
un_model <- infant_mortality ~ gdp
crime_model <- violent ~ poverty + single + metro + white + highschool
vietnam_model <- lnrlfood ~ lntotal + hhsize + sex + farm

resample <- function(data) tabulate(sample(nrow(data), replace = TRUE), nrow(data))

set.seed(1)
fits <- list(
  un = c(
    lapply(c(0.5, 0.75, 0.9), function(alpha) reference(un_model, un, alpha)),
    lapply(1:12, function(i) reference(un_model, un, counts = resample(un)))
  ),
  crime = lapply(c(0.5, 0.75), function(alpha) reference(crime_model, crime, alpha)),
  vietnam = list(reference(vietnam_model, vietnam))
)
jsonlite::write_json(fits, "tests/reference/lts.json", auto_unbox = TRUE, digits = NA)
