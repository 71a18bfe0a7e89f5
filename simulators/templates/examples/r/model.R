# A population with births, deaths and crowding. Replace it with your own model.
arguments <- commandArgs(trailingOnly = TRUE)
birth_rate <- as.numeric(arguments[1])
capacity <- as.numeric(arguments[2])
set.seed(as.integer(arguments[3]))

alive <- 50
population <- numeric(40)
for (year in seq_along(population)) {
  room <- max(0, 1 - alive / capacity)
  alive <- alive + rpois(1, birth_rate * room * alive) - rbinom(1, alive, 0.1)
  population[year] <- alive
}

# Each column of numbers is an output, and a column called year, week, step or time is the time axis.
write.csv(data.frame(year = seq_along(population), population), arguments[4], row.names = FALSE)
