"""Tune distilgpt2 on Python's own documentation, while its predictions stay close to those of the base model.

The KL divergence from the base is a constraint in nats a token, so there is no penalty weight to search for.
transformers' Trainer runs the loop, with a LoRA from peft, accumulation, clipping and its usual schedule. The
model is Hugging Face's, and is downloaded. With --small it is a tiny random one, which reads bytes.

    pip install accelerate peft transformers
    python examples/language_model.py [--small]
"""

import sys
import time
from pathlib import Path
from pydoc_data.topics import topics

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments, set_seed

from torchtr import TRNLP, le

CAP, LENGTH, NAME = 0.1, 24, "distilbert/distilgpt2"
run = Path("runs", "language_model", time.strftime("%m%d-%H%M%S"))
text = " ".join(" ".join(topics.values()).split())[:200_000]

set_seed(0)
no_dropout = {
    "attn_pdrop": 0.0,
    "embd_pdrop": 0.0,
    "resid_pdrop": 0.0,
}  # Its noise would count as divergence.
if "--small" in sys.argv:
    sizes = {"vocab_size": 256, "n_embd": 32, "n_layer": 1, "n_head": 2, "initializer_range": 0.1}
    base, tokens, lr = GPT2LMHeadModel(GPT2Config(**sizes, **no_dropout)), list(text.encode()), 1e-2
else:
    base, lr = GPT2LMHeadModel.from_pretrained(NAME, **no_dropout), 2e-3
    tokens = AutoTokenizer.from_pretrained(NAME)(text, verbose=False).input_ids
model = get_peft_model(base, LoraConfig(r=8, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True))
passages = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
held_out, passages = passages[torch.randperm(len(passages))].tensor_split([48])


def measure_divergence(logits, tokens):
    with torch.no_grad(), model.disable_adapter():
        reference = model(tokens).logits.log_softmax(-1)
    return (reference.exp() * (reference - logits.log_softmax(-1))).sum(-1).mean()


@torch.no_grad()
def evaluate():
    outputs = model(held_out, labels=held_out)
    return outputs.loss.item(), measure_divergence(outputs.logits, held_out).item()


class CappedTrainer(Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, **keywords):
        loss, outputs = super().compute_loss(model, inputs, return_outputs=True, **keywords)
        if model.training:  # Trainer calls the loss's backward() itself, so only the constraint is handed in.
            optimizer.backward(None, {"kl": le(measure_divergence(outputs.logits, inputs["input_ids"]), CAP)})
        return (loss, outputs) if return_outputs else loss


optimizer = TRNLP(model.parameters(), minibatch=True, lr=lr, log_dir=run)
arguments = TrainingArguments(
    str(run),
    per_device_train_batch_size=2,
    gradient_accumulation_steps=2,
    max_steps=120,
    save_strategy="no",
    report_to=[],
)
data = [{"input_ids": passage, "labels": passage} for passage in passages]
before, _ = evaluate()
trainer = CappedTrainer(model, arguments, train_dataset=data, optimizers=(optimizer, None))
trainer.train()
held_out = held_out.to(model.device)
after, divergence = evaluate()
print(optimizer.result)
print(f"Held-out loss from {before:.3f} to {after:.3f}, at a KL divergence of {divergence:.3f} (cap {CAP})")
print(f"Log: {run}")
