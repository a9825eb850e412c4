# A W&B sweep over the learning rates and the particles. This is no run config.
#   wandb sweep --project latent-ips conf/wandb/sweep.yml
#   wandb agent ENTITY/latent-ips/SWEEP_ID
program: app.fit
command: ["${env}", "${interpreter}", "-m", "${program}", "--config", "sirs", "${args_no_hyphens}"]
method: bayes
run_cap: 40
metric: {name: final/train_log_likelihood, goal: maximize}
parameters:
  training.sleep.learning_rate: {distribution: log_uniform_values, min: 0.0003, max: 0.01}
  training.wake.learning_rate: {distribution: log_uniform_values, min: 0.03, max: 0.3}
  training.wake.particles: {values: [5, 10, 25]}
