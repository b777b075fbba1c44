"""The search for overlays: the same pixels in the same place. `algorithm.run` has the order.

Photographs are smooth, so a faint overlay stands out in what a pixel's neighbours fail to predict.

1. Propose. A small network learns to spot random stamps on the set's own images. Places where it
   fires more in one class, or where the class's mean error differs, are proposed. The whole set is
   also compared with its mirror image and its other pixels, which needs no labels.
2. Verify. A template is fitted to whitened 9×9 windows of half the class. The other half must match
   it more often than other classes do, than its negative, and than a few pixels off.
3. Judge. An overlay keeps to the same pixels, has one strength, is on unrelated scenes and is some
   grey levels deep. On relabelled images, only clear signs of content dismiss a pattern.
4. Fit. An overlay turns a pixel x into (1 − α) x + offset. The pixels round the mask predict x, so
   a regression gives α, the offset and the mask. A larger trigger is read from its carriers' mean
   and from the variance that they have lost.
5. Detect. A small network reads up to eight 7×7 windows, as they are and with the overlay taken
   off. It learns from synthetic blends on half of the set, compressed as the files were.
6. Confirm. The detector must fire three times as often as by chance. Its carriers are then set
   aside, and the search repeats.
7. Calibrate. In the trigger's class, an image is flagged when it is more likely a carrier than not,
   and its content may add or take 4 logits. Elsewhere 0.05% of clean images pass the thresholds.

When three classes share a shape, they share its fit and its detector, which then searches the other
classes. A faint trigger in every class is listed once for each, so that their labels can help.
"""
