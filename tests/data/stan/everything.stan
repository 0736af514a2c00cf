// Each kind of parameter, in independent parts whose posterior means are known.
data {
  int<lower=1> N;
  vector[N] y;
  vector[3] counts;
  real<lower=0> shape;  // below 1, p piles up at its upper bound
  real wall;            // a limit on x that is not declared
  int<lower=0> directions;
}
transformed data {
  real centre = normal_rng(0, 1);  // depends on the seed
}
parameters {
  real mu;
  real<lower=0> tau;
  simplex[3] w;
  cov_matrix[2] Sigma;
  cholesky_factor_corr[3] L;
  matrix[2, 3] A;
  array[2] simplex[3] s;
  column_stochastic_matrix[3, 2] C;
  sum_to_zero_vector[3] z;
  ordered[2] o;
  vector[2] a;
  real<lower=0, upper=1> p;
  real x;
  array[2] tuple(real, vector<lower=0>[2]) t;
  complex c;
  array[directions] unit_vector[3] d;
}
model {
  tau ~ gamma(3, 2);
  mu ~ normal(0, inv_sqrt(tau));
  y ~ normal(mu, inv_sqrt(tau));
  w ~ dirichlet([1, 2, 3]' + counts);
  Sigma ~ wishart(10, [[0.2, 0.1], [0.1, 0.3]]);
  L ~ lkj_corr_cholesky(3);
  to_vector(A) ~ normal([11, 21, 12, 22, 13, 23]', 1);
  s[1] ~ dirichlet([4, 6, 10]');
  s[2] ~ dirichlet([10, 6, 4]');
  C[ : , 1] ~ dirichlet([5, 5, 10]');
  C[ : , 2] ~ dirichlet([10, 5, 5]');
  z ~ normal([1, 2, 6]', 1);
  o ~ normal([0, 0]', 1);
  a ~ normal([10, 20]', 1);
  p ~ beta(4, shape);
  x ~ normal(centre, 1);
  if (x - centre > wall) reject("x is beyond the wall");
  for (i in 1 : 2) {
    t[i].1 ~ normal(i, 1);
    t[i].2 ~ gamma([5 * i, 7 * i]', 1);
  }
  get_real(c) ~ normal(3, 1);
  get_imag(c) ~ normal(-3, 1);
}
generated quantities {
  matrix[2, 2] M = [[mu, tau], [w[1], mu * tau]];
  real rho_squared = square(L[2, 1]);
  real x_centred = x - centre;
  real y_new = normal_rng(mu, inv_sqrt(tau));
}
