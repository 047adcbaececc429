# Writes boot_order.json. Run from the project's root: Rscript tests/reference/boot_order.R
suppressPackageStartupMessages({library(boot); library(jsonlite)})
crime <- read.csv("data/crime.csv")
cps <- read.csv("data/cps.csv.gz")
# Unsorted strata, of which DC is alone in one.
crime$band <- ifelse(crime$state == "DC", 1, ifelse(crime$metro > 60, 2, 0))
start <- function(kind, skip, n) {
  suppressWarnings(set.seed(7, sample.kind = kind))
  for (i in seq_len(skip)) sample(n, n, TRUE)
}
# One whole number for each resample, which changes with any row or its place.
checksum <- function(rows) sum((rows - 1) * as.numeric(seq_along(rows)))

draws <- list()
for (kind in c("Rejection", "Rounding")) for (skip in c(0, 2)) {
  add <- function(data, order, strata, sums) {
    draws[[length(draws) + 1]] <<- list(
      data = data, kind = tolower(kind), order = order, skip = skip, strata = strata,
      checksums = sums
    )
  }
  for (case in list(c("crime", NA), c("crime", "band"), c("cps", NA), c("cps", "region"))) {
    data <- get(case[1])
    strata <- if (is.na(case[2])) rep(1, nrow(data)) else factor(data[[case[2]]])
    start(kind, skip, nrow(data))
    add(case[1], "boot", case[2], boot(data, function(d, i) checksum(i), 7, strata = strata)$t[, 1])
  }
  start(kind, skip, nrow(cps))
  add("cps", "modelr", NA, sapply(rsample::bootstraps(cps, 7)$splits, function(s) checksum(s$in_id)))
}

start("Rejection", 0, 51)
fits <- car::Boot(lm(violent ~ poverty + single, crime), R = 999)
bca <- boot.ci(fits, index = 2, type = "bca")$bca[4:5]
values <- list(draws = draws, car_se = unname(apply(fits$t, 2, sd)), car_bca_poverty = bca)
write_json(values, "tests/reference/boot_order.json", auto_unbox = TRUE, digits = NA)
