# PPO with SlatePolicy for RL Zoo (pip install rl_zoo3), set much as in `popbias train ppo`:
#
#   python -m rl_zoo3.train --algo ppo --env PopularityBias-v0 --gym-packages popbias_gym \
#       --conf-file examples/rl_zoo_ppo.yml --env-kwargs "scenario:'confounded'" horizon:2000
#
# The env's keywords belong on the command line: RL Zoo would not pass those in this file to the
# env that it evaluates on.
PopularityBias-v0:
  policy: agents.sb3.SlatePolicy
  callback: agents.sb3.WelfareCallback
  n_envs: 16
  n_timesteps: 100000
  n_steps: 50
  batch_size: 200
  n_epochs: 2
  learning_rate: lin_0.01
  gamma: 0.0
