"""Parts from wholes: handwritten digits as sums of strokes.

python examples/parts.py [IMAGE]

The digits come with scikit-learn (Alpaydin and Kaynak, UCI Machine Learning Repository).
"""

import sys

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits

import dnmf

V = load_digits().data  # one 8 × 8 image in each row
result = dnmf.fit(V, r=16)
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
result.plot_images((8, 8), ax=left).set_title("the parts, H")
result.plot_convergence(dnmf.fit(V, r=16, solver="a-mu"), ax=right)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "parts.png")
