# %% [markdown]
# # A first fit
#
# Diarrhoea in 3,047 **simulated** calves from 92 herds. Open this file as a notebook (with Jupytext or
# VS Code), or run it as a script.

# %%
import bayesfrail as bf

calves = bf.datasets.calves()
model = bf.Model("Surv(day, diarrhoea) ~ calving + born + (1 | herd)", calves, frailty="gamma")
print(model)

# %% [markdown]
# Read the last lines first: they say whether the sampler converged. A hazard ratio compares two calves of
# one herd. The median hazard ratio compares two like calves of two herds picked at random.

# %%
post = bf.sample(model, seed=1)
print(post)

# %% [markdown]
# With 33 calves a herd, ranks are uncertain: read `rank_lower` and `rank_upper` before `rank`.

# %%
print(bf.rank(post).table.head(10))
