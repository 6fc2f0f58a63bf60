data { int rows; int columns; matrix[rows, columns] x; vector[rows] y; }
parameters { vector[columns] beta; real<lower=0> sigma; }
model {
  sigma ~ cauchy(0, 2.5);
  y ~ normal_id_glm(x, 0, beta, sigma);
}
