"""Fill in ratings that people have not given. The ratings are generated, so the truth is known."""

import numpy as np
import scipy.sparse as sp

import dnmf

rng = np.random.default_rng(0)
users, films, count = 3000, 800, 120_000
tastes, appeal = rng.dirichlet(np.full(5, 0.4), users), 1 + 4 * rng.beta(2, 1.5, (5, films))
user, film = np.divmod(rng.choice(users * films, count, replace=False), films)
stars = np.clip(np.round((tastes @ appeal)[user, film] + rng.normal(0, 0.5, count)), 1, 5)

known = rng.random(count) < 0.9
V = sp.csr_array((stars[known], (user[known], film[known])), (users, films))
result = dnmf.fit(V, 8, missing="absent")  # an unrated film is unknown, not a 0

predicted = result.predict(user[~known], film[~known]).clip(1, 5)
for name, guess in {"the mean rating": stars[known].mean(), "dnmf": predicted}.items():
    print(f"RMSE of {name}: {np.sqrt(np.mean((guess - stars[~known]) ** 2)):.3f}")
print("The ridge that was chosen:", result.settings["ridge"])

unrated = np.setdiff1d(np.arange(films), V[[0]].indices)
print("Films for user 0:", unrated[np.argsort(-result.predict(0, unrated))[:5]])
