"""The paper's method, a module for each stage. `algorithm.run` puts them in order.

It departs from the paper to train in minutes on a CPU:

- Batches hold 64 images, not 256, and the rate falls from 0.01 to zero, so that short runs settle.
- Stage 1 stops at 3,140 steps (the paper's count on CIFAR-10), but never under 5 of its 20 epochs.
  A model's accuracy is that of the last fifth of its batches.
- Attack success is measured on at most 1,000 images.
- Stage 5 has 8 epochs, not 20, and learns from up to 4,000 images of other classes, not from the
  held-out fifth. Each keeps one α, so that its gradient is computed once. Gradients are brought to
  one scale for every model.

To take any dataset, large images are reduced, and where a class's held-out part is under twice the
number of suspects, stages 2–4 look at the whole class.

Where the paper is silent or differs from its authors' released code, the code is followed:

- A class with under 5 suspects is skipped, the least attack success is 0.33, and a detector under
  75% accuracy is dropped. The blur is a 3×3 binomial with reflected edges.
- Detectors have 32 filters and dropout 0.5. They learn from the other classes, as the paper's text
  says; the first line of its Algorithm 3 has the condition backwards.
- α is drawn from 0.2 to 1, where Algorithm 3 says 0.1. Pseudo-labels are renewed over the same
  share of the run as its epochs 5–11 of 20.

Stage 6, the scan, flags an image whose detector gives 0.5 or more, which bounds no false alarms. A
labelled image goes only to its own class's detector, unless `--no-labels` is given. Images over 64
pixels a side are reduced, which can erase a small trigger: raise `--largest-side`.
"""
