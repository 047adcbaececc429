# Writes the files in r_files/. Run it from this folder; it needs only base R.
# The classes of tibble, haven and hms are built by hand, as those packages store them.
to <- function(name) file.path("r_files", name)

trial <- data.frame(
  arm = factor(c("b", NA, "a"), levels = c("b", "a", "unused")),
  dose = ordered(c("3", "1", "2"), levels = c("3", "2", "1")),
  day = as.Date(c("2020-03-26", NA, "1899-12-31")),
  seen = as.POSIXct(c("2020-07-01 12:30:00", NA, "2020-01-01 00:00:00"), tz = "America/New_York"),
  stay = as.difftime(c(30, NA, -1.5), units = "hours"),
  cured = c(TRUE, NA, FALSE),
  visits = c(1L, NA, 3L),
  weight = c(5.1, NA, Inf),
  town = c("\u0141\u00f3d\u017a", NA, iconv("caf\u00e9", "UTF-8", "latin1")),
  row.names = c("Ann", "Bo", "Cy")
)
for (how in c("gzip", "bzip2", "xz")) saveRDS(trial, to(paste0(how, ".rds")), compress = how)
saveRDS(trial, to("plain.rds"), compress = FALSE)
saveRDS(trial, to("ascii.rds"), ascii = TRUE, version = 2)

tibble <- structure(
  list(
    down = 3:1,
    id = as.character(c(100000L, NA, 3L)),
    size = as.character(c(1e5, NA, 0.1 + 0.2)),
    sorted = sort(c(3, 1, 2)),
    answer = structure(
      c(2, 9, 1), labels = c(no = 1, yes = 2, refused = 9), na_values = 9,
      class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
    ),
    start = structure(c(0, 60, 3600), units = "secs", class = c("hms", "difftime")),
    last = structure(c(18347, Inf, -Inf), class = "Date"),
    z = scale(c(1, 2, 3)),
    m = cbind(a = 1:3, b = 4:6),
    nested = list(1, "a", NULL)
  ),
  row.names = c(NA, -3L), class = c("tbl_df", "tbl", "data.frame")
)
saveRDS(tibble, to("tibble.rds"))

count <- 3
twice <- function(x) 2 * x
grid <- matrix(1:4, 2)
save(trial, tibble, grid, twice, file = to("several.RData"))
save(count, trial, twice, file = to("one.rda"), compress = "xz")
saveRDS(twice, to("function.rds"))
