# Fits for peers.py. Each line of input names a method, a file of doubles and three sizes: the
# samples to fit, the samples to predict and the variables. Each line of output holds 0 or 1 for
# every variable, and then the predicted probabilities.

lasso <- function(X, y, new) {
  fit <- glmnet::cv.glmnet(X, y, family = "binomial")
  chosen <- as.vector(coef(fit, s = "lambda.1se"))[-1] != 0
  c(chosen, if (nrow(new)) predict(fit, new, s = "lambda.min", type = "response"))
}

susie <- function(X, y, new) susieR::susie(X, y)$pip > 0.5

input <- file("stdin", "r")
while (length(words <- scan(input, "", nlines = 1, sep = "\t", quiet = TRUE))) {
  sizes <- as.integer(words[3:5])
  rows <- sizes[1] + sizes[2]
  data <- matrix(readBin(words[2], "double", rows * (sizes[3] + 1)), rows, byrow = TRUE)
  train <- seq_len(sizes[1])
  set.seed(0)
  fit <- list(glmnet = lasso, susieR = susie)[[words[1]]]
  result <- fit(data[train, -1], data[train, 1], data[-train, -1, drop = FALSE])
  cat(sprintf("%.17g", as.numeric(result)), "\n")
  flush(stdout())
}
