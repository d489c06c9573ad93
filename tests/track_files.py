"""Writers of other programs' track files, in the layout that each owner's source writes. Each returns a file."""

from dataclasses import replace

import h5py
import numpy as np

from support import THIN, true_tracks

FEW = replace(THIN, flow="vortices", ppp=0.004, size=(128, 96, 96), exposures=8)
DT = FEW.dt


def columns(case=FEW):
    tracks = true_tracks(case)
    return tracks.ids, np.rint(tracks.times / DT).astype(int), tracks.positions.round(3)


def davis(folder, one_file=True, time_unit=1.0):
    ids, frames, positions = columns()
    names = '"x[mm]" "y[mm]" "z[mm]" "I" "Vx[m/s]" "Vy[m/s]" "Vz[m/s]" "|V|[m/s]" "trackID" "Ax[m/s²]"'
    for frame in range(FEW.exposures):
        now = frames == frame
        velocities = FEW.velocity(positions[now], frame) / 1000
        rows = np.c_[
            positions[now], ids[now] * 0, velocities, np.linalg.norm(velocities, axis=1), ids[now], ids[now] * 0
        ]
        path = folder / ("tracks.dat" if one_file else f"B{frame + 1:05d}.dat")
        with open(path, "a", encoding="cp1252", newline="\r\n") as file:
            file.write(f'TITLE = "B00001"\nVARIABLES = {names}\n' * (file.tell() == 0))
            file.write(f'ZONE T="Snapshot {frame * one_file:04d}"\nSTRANDID=1, SOLUTIONTIME={frame * DT * time_unit}\n')
            file.write(f"I={len(rows)}, J=1, K=1, ZONETYPE = Ordered\nDATAPACKING = POINT\n")
            np.savetxt(file, rows, "%.6g")
    return path


def openptv(folder):
    ids, frames, positions = columns()
    rows = [np.random.default_rng(frame).permutation(np.flatnonzero(frames == frame)) for frame in range(FEW.exposures)]
    places = [{name: n for n, name in enumerate(ids[each])} for each in rows] + [{}]
    (folder / "res").mkdir()
    for frame, now in enumerate(rows):
        links = [(places[frame - 1].get(name, -1), places[frame + 1].get(name, -2)) for name in ids[now]]
        path = folder / "res" / f"ptv_is.{frame + 9998}"
        np.savetxt(
            path, np.c_[links, positions[now]], "%4d %4d %10.3f %10.3f %10.3f", header=str(len(now)), comments=""
        )
    return path


def openlpt(folder):
    ids, frames, positions = columns()
    header = "TrackID,FrameID,WorldX,WorldY,WorldZ,cam0_x(col),cam0_y(row)"
    (folder := folder / "ConvergeTrack").mkdir()
    parts = {"ShortTrackActive": ids < 5, "LongTrackInactive": ids < 0, "ExitTrack": ids % 3 == 0}
    for name, rows in (parts | {"LongTrackActive": ids % 3 > 0}).items():
        table = np.c_[np.unique(ids[rows], return_inverse=True)[1], frames[rows], positions[rows], positions[rows, :2]]
        np.savetxt(path := folder / f"{name}_7.csv", table, "%d,%d" + ",%.6f" * 5, header=header, comments="")
    return path


def myptv(folder, between=4, case=FEW):
    ids, frames, positions = columns(case)
    table = np.c_[ids, positions, np.zeros((len(ids), between)), frames][np.argsort(frames, kind="stable")]
    loose = np.c_[[-1, -1], table[:2, 1:]]
    np.savetxt(folder / "trajectories", np.r_[table, loose], ["%d"] + ["%.3f"] * (4 + between), "\t")
    return folder / "trajectories"


def proptv(folder, case=FEW):
    ids, frames, positions = columns(case)
    for name in np.unique(ids):
        rows = ids == name
        end = frames[rows].max()
        with h5py.File(
            folder / ("tracks.hdf5" if end == frames.max() else f"tracks_broken{end + 1}.hdf5"), "a"
        ) as file:
            file[f"track_{end}_{len(file)}"] = np.c_[frames[rows], positions[rows], np.zeros((rows.sum(), 14))]
    (folder / "tracks_initial.hdf5").write_bytes((folder / "tracks.hdf5").read_bytes())
    return folder / "tracks.hdf5"


def table(folder):
    ids, frames, positions = columns()
    rows = (
        f"{f * DT:g};{z};{y};{x};{i}".replace(".", ",") for i, f, (x, y, z) in zip(ids, frames, positions, strict=True)
    )
    (folder / "mine.csv").write_text("\n".join(["Run 3", "Time [s];Z;Y;X;Particle", *rows]), "utf-16")
    return folder / "mine.csv"


def flowtracks(folder):
    ids, frames, positions = columns()
    rows = np.zeros(len(ids), [("trajid", int), ("pos", float, 3), ("velocity", float, 3), ("time", int)])
    rows["trajid"], rows["pos"], rows["time"] = ids, positions, frames + 10001
    with h5py.File(folder / "trajectories.h5", "w") as file:
        file["particles"] = rows
    return folder / "trajectories.h5"


def table_for_each_frame(folder, with_frame=False):
    ids, frames, positions = columns()
    width = 4 + with_frame
    for frame in range(FEW.exposures):
        rows = np.c_[positions, ids, frames][frames == frame, :width]
        header = ",".join(["x", "y", "z", "id", "frame"][:width])
        np.savetxt(path := folder / f"step{frame + 7}.csv", rows, "%.9g", ",", header=header, comments="")
    return path
