"""Films as camera makers' programs store them, written from the published layouts."""

import struct

import numpy as np


def packed(pixels, bits):
    """With the highest bit first, and no gaps."""
    return np.packbits(pixels.reshape(-1, 1).astype(int) >> np.arange(bits)[::-1] & 1).tobytes()


def write_b16(path, image):
    rows, columns = image.shape
    header = b"PCO-" + struct.pack("<5i", 1024 + 2 * image.size, 1024, columns, rows, 0)
    path.write_bytes(header.ljust(1024, b"\0") + image.astype("<u2").tobytes())


def write_pgm(path, image, highest=4095):
    header = b"P5\n# exposure: 10 us\n%d %d\n%d\n" % (*image.shape[::-1], highest)
    path.write_bytes(header + image.astype(">u2" if highest > 255 else "u1").tobytes())


def write_cine(path, film, bits=16, count=None, first=0, times=None):
    """With a `count`, the film's frames repeat until there are so many. By default they are 0.004 s apart."""
    count = count or len(film)
    rows, columns = film.shape[1:]
    frames = [
        packed(each, bits) if bits in (10, 12) else each[::-1].astype(f"<u{bits // 8}").tobytes() for each in film
    ]
    setup = bytearray(10_128)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<I", setup, 768, 1000)  # frames per second
    struct.pack_into("<I", setup, 800, 781)  # the version of the software
    struct.pack_into("<I", setup, 896, min(bits, 12))
    seconds = 0.004 * np.arange(count) if times is None else np.asarray(times)
    times = struct.pack("<IHH", 8 + 8 * count, 1002, 1) + ((1000 + seconds) * 2**32).astype("<u8").tobytes()
    exposures = struct.pack("<IHH", 8 + 4 * count, 1003, 0) + bytes(4 * count)
    table = 84 + len(setup) + len(times) + len(exposures)
    header = struct.pack("<2sHHHiIiIIIIQ", b"CI", 44, 0, 1, 0, count, first, count, 44, 84, table, 0)
    packing = {10: 256, 12: 1024}.get(bits, 0)
    bitmap = struct.pack("<IiiHHII16x", 40, columns, rows, 1, 8 if bits == 8 else 16, packing, len(frames[0]))
    offsets = table + 8 * count + (8 + len(frames[0])) * (np.arange(count) % len(film))
    body = b"".join(struct.pack("<II", 8, len(each)) + each for each in frames)
    path.write_bytes(header + bitmap + setup + times + exposures + offsets.astype("<i8").tobytes() + body)


def write_mraw(path, film, bits=12, header=".cihx", first=0, step=4, rate=1000):
    count, rows, columns = film.shape
    path.with_suffix(".mraw").write_bytes(packed(film, 12) if bits == 12 else film.astype(f"<u{bits // 8}").tobytes())
    xml = (
        "<cih><fileInfo><date>2020/1/2</date></fileInfo><basicInfo><comment/></basicInfo>"
        "<deviceInfo><deviceName>a camera</deviceName></deviceInfo>"
        f"<recordInfo><recordRate>{rate}</recordRate><shutterSpeed>1000</shutterSpeed></recordInfo>"
        f"<frameInfo><totalFrame>{count}</totalFrame><recordedFrame>{count}</recordedFrame>"
        f"<startFrame>{first}</startFrame><skipFrame>{step}</skipFrame></frameInfo>"
        "<imageFileInfo><fileFormat>MRaw</fileFormat></imageFileInfo>"
        f"<imageDataInfo><resolution><width>{columns}</width><height>{rows}</height></resolution>"
        f"<colorInfo><type>Mono</type><bit>{bits}</bit></colorInfo>"
        f"<effectiveBit><depth>{min(bits, 12)}</depth><side>Lower</side></effectiveBit></imageDataInfo></cih>"
    )
    text = f"Total Frame : {count}\r\nImage Width : {columns}\r\nImage Height : {rows}\r\nColor Bit : {bits}\r\n"
    text += f"Record Rate(fps) : {rate}\r\nStart Frame : {first}\r\nSave Step : {step}\r\n"
    content = b"CIHX\xff\0\0\n" + xml.encode() + b"\n\0" if header == ".cihx" else text.encode()
    path.with_suffix(header).write_bytes(content)
