"""Chronos-2 (Ansari and others, 2025), a pretrained transformer. Its weights are downloaded from Hugging Face."""

import time

import torch
from chronos import BaseChronosPipeline


def forecast_collection(cases, levels):
    """Return the quantiles (levels, steps) and the CPU seconds for each `(history, period, steps)`, on one thread."""
    torch.set_num_threads(1)
    pipeline = BaseChronosPipeline.from_pretrained("amazon/chronos-2", device_map="cpu")

    def forecast(history, _period, steps):
        start_time = time.process_time()
        quantiles = pipeline.predict_quantiles([torch.tensor(history, dtype=torch.float32)], steps, levels)[0]
        return quantiles[0][0].T.tolist(), time.process_time() - start_time

    forecast(*cases[0])
    return [forecast(*case) for case in cases]
