"""The loops of transformers, accelerate and Lightning, each against the plain loop or AdamW."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.stochastic.tasks import FEATURES, TARGETS, WIDTH
from torchtr import TRNLP, le

PARTS = 4
LOADER = DataLoader(TensorDataset(FEATURES[:768].float(), TARGETS[:768].float()), 8)


@pytest.fixture(autouse=True)
def keep_the_random_state():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


def measure(model, features, targets):
    predictions = model(features)[:, 0]
    return (predictions - targets).square().mean(), {"size": le(predictions.square().mean(), 0.05)}


def train_plainly(model, clip=None, **options):
    optimizer = TRNLP(model.parameters(), minibatch=True, **options)
    for place, batch in enumerate(LOADER, 1):
        loss, constraints = measure(model, *batch)
        optimizer.backward(loss / PARTS, constraints)
        if place % PARTS == 0:
            if clip:
                nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    assert optimizer.result.multipliers["size"] > 0
    return model.state_dict()


@pytest.mark.parametrize("options", [{}, {"lr": 0.02}])
def test_accelerate_accumulates_and_resumes(options, tmp_path):
    from accelerate import Accelerator

    start, found = nn.Linear(WIDTH, 1), []
    for first in (0, 10 * PARTS):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=PARTS), copy.deepcopy(start)
        own = TRNLP(model.parameters(), minibatch=True, **options)
        model, optimizer = accelerator.prepare(model, own)
        if first:
            accelerator.load_state(tmp_path)
        for place, batch in list(enumerate(LOADER))[first:]:
            if place == 10 * PARTS and not first:
                accelerator.save_state(tmp_path)
            with accelerator.accumulate(model):
                loss, constraints = measure(model, *batch)
                own.backward(None, constraints)
                accelerator.backward(loss)
                optimizer.step()
                optimizer.zero_grad()
        found.append(model.state_dict())
    assert_close(*found, atol=0, rtol=0)
    assert_close(found[0], train_plainly(start, **options))


@pytest.mark.parametrize("options", [{}, {"lr": 0.02}])
@pytest.mark.parametrize("clip", [None, 0.5])
def test_lightning_accumulates_and_resumes(options, clip, tmp_path):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = copy.deepcopy(start)

        def training_step(self, batch, _):
            loss, constraints = measure(self.model, *batch)
            self.optimizers().backward(None, constraints)
            return loss

        def configure_optimizers(self):
            return TRNLP(self.parameters(), minibatch=True, **options)

    def fit(epochs, path=None):
        trainer = lightning.Trainer(
            accelerator="cpu",
            barebones=True,
            max_epochs=epochs,
            accumulate_grad_batches=PARTS,
            gradient_clip_val=clip,
            default_root_dir=tmp_path,
        )
        trainer.fit(module := Module(), LOADER, ckpt_path=path)
        return trainer, module.model.state_dict()

    start = nn.Linear(WIDTH, 1)
    trainer, halfway = fit(1)
    trainer.save_checkpoint(tmp_path / "halfway.ckpt")
    assert_close(fit(2, tmp_path / "halfway.ckpt")[1], fit(2)[1], atol=0, rtol=0)
    assert_close(halfway, train_plainly(start, clip, **options))


def tune(folder, cap, resumes=False, **settings):
    """Tune a LoRA in a tiny GPT-2 on one text. With a `cap`, that holds the KL divergence on another."""
    from peft import LoraConfig, get_peft_model
    from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

    torch.manual_seed(0)
    drops = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    config = GPT2Config(
        vocab_size=20, n_positions=8, n_embd=16, n_layer=1, n_head=2, initializer_range=0.3, **drops
    )
    lora = LoraConfig(r=4, target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, task_type="CAUSAL_LM")
    model = get_peft_model(GPT2LMHeadModel(config), lora)
    texts, others = (torch.randint(5, (64, 1)) + torch.arange(8)) % 20, torch.randint(20, (16, 8))
    base = model(others).logits.log_softmax(-1).detach()

    def diverge():
        return (base.exp() * (base - model(others).logits.log_softmax(-1))).sum(-1).mean()

    class Capped(Trainer):
        def compute_loss(self, model, inputs, **keywords):
            if cap is not None:
                optimizer.backward(None, {"kl": le(diverge(), cap)})
            return super().compute_loss(model, inputs, **keywords)

    kind, own = (torch.optim.AdamW, {}) if cap is None else (TRNLP, {"minibatch": True})
    optimizer = kind(model.parameters(), lr=0.02, weight_decay=0.01, **own)
    arguments = TrainingArguments(
        str(folder),
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        max_steps=64,
        save_steps=40,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **settings,
    )
    data = [{"input_ids": text, "labels": text} for text in texts]
    trainer = Capped(model, arguments, train_dataset=data, optimizers=(optimizer, None))
    trainer.train(str(folder / "checkpoint-40") if resumes else None)
    with torch.no_grad():
        return model.state_dict(), float(model(texts, labels=texts).loss), float(diverge())


def test_the_trainer_of_transformers(tmp_path):
    free, least, divergence = tune(tmp_path / "adamw", None)
    assert_close(tune(tmp_path / "loose", 99.0)[0], free, atol=1e-4, rtol=0)
    capped, loss, held = tune(tmp_path, 0.1)
    assert held == pytest.approx(0.1, abs=0.01) and divergence > 0.3
    assert least < loss < tune(tmp_path / "tight", 0.01)[1]
    assert_close(tune(tmp_path, 0.1, resumes=True)[0], capped, atol=0, rtol=0)
    assert_close(tune(tmp_path / "again", 0.1, gradient_checkpointing=True)[0], capped, atol=1e-4, rtol=0)
