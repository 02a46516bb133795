# Writes incidence.json. Run from the project's root, with survival 3.7 or later: 3.5 ignores cluster=.
library(survival)
d <- read.csv("bayesfrail/datasets/tables/rats.csv")
# The second cause, the entries and the weights are made up.
d$id <- seq_len(nrow(d))
d$cause <- factor(ifelse(d$status == 1, 1, ifelse(d$time < 104 & d$litter %% 3 > 0, 2, 0)))
d$entry <- pmin(d$time - 1, d$id %% 7 * 12)
d$w <- 1 + d$id %% 3
calls <- c(
  groups = "survfit(Surv(time, cause) ~ rx, d)",
  log_log = "survfit(Surv(time, cause) ~ 1, d, conf.type = 'log-log')",
  late = "survfit(Surv(entry, time, cause) ~ 1, d, id = id, conf.type = 'plain')",
  counted = "survfit(Surv(time, cause) ~ 1, d[rep(d$id, d$w), ])",
  clustered = "survfit(Surv(entry, time, cause) ~ 1, d, id = id, cluster = litter, weights = w)"
)
cases <- sapply(names(calls), function(id) {
  s <- summary(eval(str2lang(calls[[id]])), times = c(30, 50, 70, 85, 95, 104))
  values <- lapply(list(incidence = s$pstate, se = s$std.err, lower = s$lower, upper = s$upper), function(x) x[, -1])
  software <- paste("survival", packageVersion("survival"))
  jsonlite::toJSON(list(id = id, call = calls[[id]], software = software, values = values), auto_unbox = TRUE, digits = NA, na = "null")
})
writeLines(c("[", paste(cases, collapse = ",\n"), "]"), "tests/reference/incidence.json")
