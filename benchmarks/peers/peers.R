# Times an R peer. The arguments and the files written are those of benchmarks/worker.py.
arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
tol <- if (arguments[2] == "null") 1e-7 else as.numeric(arguments[2])
folder <- arguments[3]
repeats <- as.integer(arguments[4])
budget <- as.numeric(arguments[5])

shape <- scan(file.path(folder, "shape.txt"), quiet = TRUE)  # replicates, n, p, lambdas
read <- function(name, dims) {
  array(readBin(file.path(folder, paste0(name, ".bin")), "double", prod(dims)), dims)
}
all_X <- read("X", shape[c(3, 2, 1)])
all_y <- read("y", shape[c(2, 1)])
all_lams <- read("lams", shape[c(4, 1)])
problems <- lapply(seq_len(shape[1]), function(i) {
  list(X = t(all_X[, , i]), y = all_y[, i], lams = all_lams[, i])
})

suppressMessages(library(if (task == "leaps") "leaps" else "glmnet", character.only = TRUE))
if (task != "leaps") glmnet.control(fdev = 0, devmax = 1)
patience <- if (arguments[2] == "null") 1e5 else 1e8

fit_path <- function(problem, alpha) {
  glmnet(problem$X, problem$y, lambda = problem$lams, alpha = alpha, thresh = tol,
         maxit = patience, standardize = FALSE, intercept = FALSE)$beta
}
solve <- switch(task,
  glmnet = function(problem) fit_path(problem, 1),
  elastic_net = function(problem) fit_path(problem, 0.5),
  cv = function(problem) {
    fit <- cv.glmnet(problem$X, problem$y, lambda = problem$lams, thresh = tol, maxit = patience,
                     standardize = FALSE, type.gaussian = "covariance")
    c(fit$lambda.min, as.numeric(coef(fit, s = "lambda.min"))[-1])
  },
  leaps = function(problem) {
    t(summary(regsubsets(problem$X, problem$y, nvmax = shape[3]))$which[, -1])
  }
)

seconds <- c()
while (length(seconds) <= repeats && sum(seconds) < budget) {
  start <- Sys.time()
  answers <- lapply(problems, solve)
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(unlist(lapply(answers, function(a) as.numeric(as.matrix(a)))), file.path(folder, "answer.bin"))
writeBin(seconds, file.path(folder, "seconds.bin"))
