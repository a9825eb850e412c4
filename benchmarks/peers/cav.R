# Rscript cav.R CAV.csv panel|hidden OUT: writes msm's median seconds for a fit with intervals, and its deviance.
suppressMessages(library(msm))
arguments <- commandArgs(trailingOnly = TRUE)
rates <- 0.2 * rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
errors <- 0.1 * rbind(c(0, 1, 0, 0), c(1, 0, 1, 0), c(0, 1, 0, 0), c(0, 0, 0, 0))
control <- list(fnscale = 4000, maxit = 10000)

fit <- function() {
  visits <- read.csv(arguments[1])
  if (arguments[2] == "panel") {
    return(msm(state ~ years, subject = PTNUM, data = visits, qmatrix = rates, control = control))
  }
  msm(state ~ years, subject = PTNUM, data = visits, qmatrix = rates * upper.tri(rates), ematrix = errors,
      control = control)
}

found <- fit()
seconds <- replicate(3, system.time(fit())[["elapsed"]])
cat(median(seconds), format(found$minus2loglik, digits = 12), file = arguments[3])
