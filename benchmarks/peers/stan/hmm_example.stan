data { int rows; vector[rows] y; }
parameters { positive_ordered[2] mu; simplex[2] theta1; simplex[2] theta2; }
model {
  vector[2] from1 = log(theta1);
  vector[2] from2 = log(theta2);
  vector[rows] seen1 = -0.5 * square(y - mu[1]);
  vector[rows] seen2 = -0.5 * square(y - mu[2]);
  real in1 = seen1[1];
  real in2 = seen2[1];
  for (t in 2:rows) {
    real next1 = seen1[t] + log_sum_exp(in1 + from1[1], in2 + from2[1]);
    in2 = seen2[t] + log_sum_exp(in1 + from1[2], in2 + from2[2]);
    in1 = next1;
  }
  mu ~ normal([3, 10]', 1);
  target += log_sum_exp(in1, in2);
}
