import json
import re

import pytest

import tdnet
from tdnet.model.folder import Model
from tdnet.model.manifest import MANIFEST, parse_manifest
from tests.support import DEFAULT_MODEL

FIELDS = json.loads((DEFAULT_MODEL / MANIFEST).read_text())


def with_group(**changes):
    return {"groups": [FIELDS["groups"][0], FIELDS["groups"][1] | changes]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model_id": "6fc7"}, "$.model_id"),
        ({"layer": "other"}, "$.layer"),
        ({"precision": "int4"}, "$.precision"),
        ({"channels": "many"}, "$.channels"),
        ({"decoder_halo": -1}, "$.decoder_halo"),
        ({"piece_tiles": 0}, "$.piece_tiles"),
        ({"quality_steps": [[0, 1.0]]}, "$.quality_steps"),
        ({"quality_steps": [[0, 1.0], [100, 0]]}, "$.quality_steps[1]"),
        (with_group(ranks=[1, 2]), "$.groups[1].ranks"),
        (with_group(ranks=[41, 2, 3]), "$.groups[1]"),
        (with_group(step=1e9), "$.groups[1].step"),
        ({"layer": "paper"}, "$.groups[0].boundaries"),
        ({"version": 99, "groups": None}, "version 99 and this TDNet reads up to"),
    ],
)
def test_an_error_names_its_field(tmp_path, changes, words):
    (tmp_path / MANIFEST).write_text(json.dumps(FIELDS | changes))
    with pytest.raises(tdnet.TDNetError, match=re.escape(words)):
        Model(tmp_path)


def test_a_missing_field_is_named(tmp_path):
    (tmp_path / MANIFEST).write_text(json.dumps({k: v for k, v in FIELDS.items() if k != "arch"}))
    with pytest.raises(tdnet.TDNetError, match="missing required field `arch`"):
        Model(tmp_path)


def test_a_manifest_survives_being_written():
    manifest = Model(DEFAULT_MODEL).manifest
    assert parse_manifest(manifest.to_json().encode()) == manifest
