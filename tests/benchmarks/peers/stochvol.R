# Usage: Rscript stochvol.R RETURNS_FILE DRAWS_FILE WARMUP_COUNT DRAW_COUNT, then two arguments for each of the priors of
# mu (normal), phi (beta) and state_var (inverse gamma). Prints the CPU seconds of the chain.
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(arguments[-(1:2)])
returns <- read.table(arguments[1])[[1]]
priors <- stochvol::specify_priors(
  mu = stochvol::sv_normal(numbers[3], numbers[4]),
  phi = stochvol::sv_beta(numbers[5], numbers[6]),
  sigma2 = stochvol::sv_inverse_gamma(numbers[7], numbers[8])
)

set.seed(0)
start_time <- proc.time()
fit <- stochvol::svsample(
  returns, burnin = numbers[1], draws = numbers[2], priorspec = priors, keeptime = "last", quiet = TRUE
)
cat(sum((proc.time() - start_time)[c("user.self", "sys.self")]))

draws <- as.data.frame(as.matrix(stochvol::para(fit)))
draws$state_var <- draws$sigma^2
write.csv(draws, arguments[2], row.names = FALSE)
