data { int centred; int rows; int columns; matrix[rows, columns] x; vector[rows] y; }
transformed data {
  matrix[rows * rows, columns] gaps;
  for (i in 1:rows) for (j in 1:rows) gaps[(i - 1) * rows + j] = -0.5 * square(x[i] - x[j]);
}
parameters {
  real<lower=0> noise; vector<lower=0>[columns] raw; real<lower=0> shrinkage;
  real<lower=0> variance;
}
transformed parameters { vector[columns] relevance = centred ? raw : shrinkage * raw; }
model {
  matrix[rows, rows] kernel = variance * to_matrix(exp(gaps * relevance), rows, rows);
  variance ~ gamma(2, 0.15);
  noise ~ gamma(0.9, 10);
  shrinkage ~ cauchy(0, 0.1);
  raw ~ cauchy(0, centred ? shrinkage : 1);
  y ~ multi_normal_cholesky(zeros_vector(rows), cholesky_decompose(add_diag(kernel, noise + 1e-4)));
}
