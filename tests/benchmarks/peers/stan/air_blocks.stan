// Local linear trend with a monthly season. The state is the level, the slope and the last 11 seasonal effects.
data {
  int row_count;
  matrix[1, row_count] y;
}
transformed data {
  vector[13] loadings = one_hot_vector(13, 1) + one_hot_vector(13, 3);
  matrix[13, 13] transition = rep_matrix(0, 13, 13);
  transition[1:2, 1:2] = [[1, 1], [0, 1]];
  transition[3, 3:] = -ones_row_vector(11);
  transition[4:, 3:12] = identity_matrix(10);
}
parameters {
  real<lower=0> obs_var;
  vector<lower=0>[3] state_var;
}
transformed parameters {
  real log_likelihood;
  {
    vector[13] noise_var = append_row(state_var, zeros_vector(10));
    vector[13] state_mean = 5 * one_hot_vector(13, 1);
    matrix[13, 13] covariance = identity_matrix(13);
    real deviance = row_count * log(2 * pi());
    for (t in 1:row_count) {
      state_mean = transition * state_mean;
      covariance = add_diag(transition * covariance * transition', noise_var);
      vector[13] cross_covariance = covariance * loadings;
      real innovation_var = dot_product(loadings, cross_covariance) + obs_var;
      real innovation = y[1, t] - dot_product(loadings, state_mean);
      vector[13] gain = cross_covariance / innovation_var;
      state_mean += gain * innovation;
      covariance -= gain * cross_covariance';
      deviance += log(innovation_var) + square(innovation) / innovation_var;
    }
    log_likelihood = -deviance / 2;
  }
}
model {
  obs_var ~ lognormal(-7, 3);
  state_var ~ lognormal([-7, -12, -9], 3);
  target += log_likelihood;
}
