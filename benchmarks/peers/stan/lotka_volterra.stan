// The same Runge-Kutta steps as every other sampler's model.
data { int rows; matrix[rows, 2] y; }
parameters { vector<lower=0>[2] sigma; vector<lower=0>[4] theta; vector<lower=0>[2] z_init; }
model {
  vector[2] growth = [theta[1], -theta[3]]';
  vector[2] meeting = [-theta[2], theta[4]]';
  vector[2] z = log(z_init);
  matrix[rows, 2] path;
  path[1] = z';
  for (t in 2:rows) {
    for (half in 1:2) {
      vector[2] k1 = growth + meeting .* reverse(exp(z));
      vector[2] k2 = growth + meeting .* reverse(exp(z + k1 / 4));
      vector[2] k3 = growth + meeting .* reverse(exp(z + k2 / 4));
      vector[2] k4 = growth + meeting .* reverse(exp(z + k3 / 2));
      z += (k1 + 2 * (k2 + k3) + k4) / 12;
    }
    path[t] = z';
  }
  theta ~ normal([1, 0.05, 1, 0.05]', [0.5, 0.05, 0.5, 0.05]');
  z_init ~ lognormal(log(10), 1);
  sigma ~ lognormal(-1, 1);
  for (k in 1:2) col(y, k) ~ lognormal(col(path, k), sigma[k]);
}
