"""The talkers of corpora as they are distributed."""

import numpy as np
import pytest
import soundfile
import torch

import torch_geic as tg
from torch_geic.audio import find_audio
from torch_geic.audio.talkers import fingerprint_talkers, group_talkers

TIMIT = [
    ["TEST/DR1/FAKS0/SA1.WAV", "TEST/DR1/FAKS0/SX43.WAV"],
    ["TEST/DR2/MABW0/SA1.WAV"],
    ["TRAIN/DR1/FCJF0/SA1.WAV", "TRAIN/DR1/FCJF0/SA2.WAV"],
    ["TRAIN/DR1/MCPM0/SA1.WAV"],
    ["TRAIN/DR8/MBCG0/SA1.WAV"],
]
CLIPS = [["clips/cv_1.mp3", "clips/cv_4.mp3"], ["clips/cv_2.mp3"], ["clips/cv_3.mp3", "clips/cv_5.mp3"]]
TABLE = 'client_id\tpath\tsentence\nf0\tcv_1.mp3\t"Größe\n9a\tcv_2.mp3\tb\n07\tcv_3.mp3\tc\n'
TABLE += "f0\tcv_4.mp3\td\n07\tcv_5.mp3\te\n"


def make(root, talkers):
    for file in (root / name for talker in talkers for name in talker):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()


def found(root, base=None):
    return [[file.relative_to(base or root).as_posix() for file in t] for t in group_talkers(root, find_audio(root))]


@pytest.mark.parametrize(
    "talkers",
    [
        TIMIT,
        [[f"data/{name.lower()}" for name in talker] for talker in TIMIT],
        [["doc/sample.wav"], *[[f"timit/{name}" for name in talker] for talker in TIMIT]],
        [["test/anna/1.wav", "train/anna/1.wav"], ["test/ben/1.wav"], ["train/cleo/train_1.wav"]],
        [["dev/wav/id1/x/1.wav", "dev/wav/id1/y/1.wav"], ["dev/wav/id2/x/1.wav"], ["test/wav/id3/z/1.wav"]],
        [["female/01/a.wav"], ["female/02/a.wav"], ["male/01/a.wav"]],
    ],
)
def test_splits_and_dialects_are_not_talkers(talkers, tmp_path):
    make(tmp_path, talkers)
    assert found(tmp_path) == talkers


def test_any_folder_of_timit_may_be_the_root(tmp_path):
    make(tmp_path, TIMIT)
    assert found(tmp_path / "TRAIN", tmp_path) == TIMIT[2:]
    assert found(tmp_path / "TRAIN" / "DR1", tmp_path) == TIMIT[2:4]


@pytest.mark.parametrize(
    "talkers",
    [
        [["anna/test/1.wav", "anna/train/1.wav"], ["dev/monday/1.wav", "dev/tuesday/1.wav"]],
        [["dev-clean/84/1/84-1-0.flac"], ["dev-clean/9/1/9-1-0.flac"], ["test-other/7/3/7-3-0.flac"]],
        [["DR1/FCJF0/SA1.WAV"], ["DR2/MABW0/SA1.WAV"]],
        [["female/1.wav", "female/2.wav"], ["male/1.wav"]],
    ],
)
def test_a_corpus_that_its_folders_explain_keeps_its_talkers_and_their_order(talkers, tmp_path):
    make(tmp_path, talkers)
    (tmp_path / "notes.csv").write_bytes(b"\xff\x00path,length\n")
    assert found(tmp_path) == talkers
    files = find_audio(tmp_path)
    assert fingerprint_talkers(tmp_path, group_talkers(tmp_path, files), files) is None


@pytest.mark.parametrize(
    "table",
    [
        TABLE.encode(),
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("cp1252"),
        TABLE.replace(".mp3", "").encode(),
        TABLE.replace("cv_", "clips\\cv_").replace(".mp3", ".wav").encode(),
        ("My clips\n\n" + TABLE.replace("client_id\tpath", '"Client ID"\t Path') + "\t\t\nzz\tabsent.mp3\tf").encode(),
        TABLE.replace('"', "").replace("\t", ";").encode(),
    ],
)
def test_common_voice_is_read_from_its_table(table, tmp_path):
    make(tmp_path / "en", CLIPS)
    (tmp_path / "en" / "validated.tsv").write_bytes(table)
    (tmp_path / "en" / "clip_durations.tsv").write_text("clip\tduration[ms]\ncv_1.mp3\t3\n")
    for root in ("", "en", "en/clips"):
        assert found(tmp_path / root, tmp_path / "en") == CLIPS


def test_clips_without_a_talker_are_left_out_aloud_and_two_talkers_for_one_are_refused(tmp_path, notices):
    make(tmp_path, [*CLIPS, ["clips/cv_6.mp3"]])
    (tmp_path / "train.tsv").write_bytes(TABLE.encode())
    assert found(tmp_path) == CLIPS
    assert "for 1 clip(s), such as cv_6. They are left out." in notices()[0]
    (tmp_path / "validated.tsv").write_text("path\tclient_id\ncv_6.mp3\t9a\ncv_1.mp3\tf0\n")
    assert found(tmp_path)[1] == ["clips/cv_2.mp3", "clips/cv_6.mp3"]
    (tmp_path / "validated.tsv").write_text("path\tclient_id\ncv_6.mp3\t9a\ncv_2.mp3\tf0\n")
    with pytest.raises(tg.InputError, match=r"validated\.tsv: line 3 gives cv_2 the client_id f0, .* gives it 9a"):
        found(tmp_path)


@pytest.mark.parametrize(("talkers", "container"), [(TIMIT, "NIST"), (CLIPS, "MP3")])
def test_no_scene_has_one_talker_at_both_ends_and_their_number_is_printed(talkers, container, tmp_path, notices):
    root = tmp_path / "corpus"
    make(root, talkers)
    for k, talker in enumerate(talkers):
        for name in talker:
            soundfile.write(root / name, 0.1 * np.sin(np.arange(16000) * np.pi * (k + 1) / 16), 16000, format=container)
    if talkers is CLIPS:
        (root / "validated.tsv").write_bytes(TABLE.encode())
    settings = tg.configure(
        "sweep", "activity.duration=1", speech=root, feed_noise_db=None, scenes=1, points=1, output=tmp_path / "out"
    )
    scenes = tg.simulation.simulate(settings, range(16))
    heard = (torch.fft.rfft(torch.cat([scenes.speech[:, :1], scenes.loudspeaker], 1)).abs().argmax(-1) / 500).round()
    assert all(len(scene.unique()) == 3 for scene in heard)
    assert len(heard.unique()) == len(talkers)
    tg.run_sweep(settings, progress=False)
    assert f"Speech: {len(talkers)} talkers in {sum(map(len, talkers))} files." in notices()
