data { int rows; int columns; matrix[rows, columns] x; vector[rows] y; }
parameters { real Intercept; vector[columns] b; real<lower=0> sigma; }
model {
  Intercept ~ student_t(3, 8, 10);
  b ~ std_normal();
  sigma ~ student_t(3, 0, 10);
  y ~ normal_id_glm(x, Intercept, b, sigma);
}
