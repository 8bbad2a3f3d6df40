# The exact Gehan estimate by the usual route: median regression on all pairs (Jin, Lin, Wei and
# Ying 2003). Prints the seconds, without R's start-up, and then the coefficients.
suppressMessages(library(quantreg))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
x <- as.matrix(data[grep("^x", names(data))])
y <- log(data$time)
fit <- function() {
  pairs <- expand.grid(a = which(data$event == 1), b = seq_along(y))
  dx <- x[pairs$a, ] - x[pairs$b, ]
  # One far row turns the sum of absolute values into the sum of hinges.
  rq.fit(rbind(dx, -colSums(dx)), c(y[pairs$a] - y[pairs$b], 1e7), method = "fn")$coefficients
}
beta <- NULL
seconds <- replicate(3, system.time(beta <<- fit())[["elapsed"]])
cat(median(seconds), sprintf("%.12g", beta))
