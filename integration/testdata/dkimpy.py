"""Verifies, or signs and seals, the message on standard input with dkimpy.

    dkimpy.py verify DNS-PORT
    dkimpy.py sign DOMAIN SELECTOR KEY-FILE ALGORITHM CANONICALIZATION
    dkimpy.py seal DOMAIN SELECTOR KEY-FILE HOST CHAIN-STATE
"""

import sys
from pathlib import Path

import dkim
import dns.message
import dns.query


def verify(message: bytes, port: str) -> bytes:
    """Returns a verdict for each DKIM signature, and one for the ARC chain."""

    def txt(name: bytes, timeout: int = 0) -> bytes | None:
        query = dns.message.make_query(name.decode(), "TXT")
        answer = dns.query.tcp(query, "127.0.0.1", port=int(port), timeout=60).answer
        return b"".join(answer[-1][0].strings) if answer else None

    verdicts: list[str] = []
    fields = [value for name, value in dkim.DKIM(message).headers if name.lower() == b"dkim-signature"]
    for index, field in enumerate(fields):
        try:
            valid = dkim.DKIM(message).verify(idx=index, dnsfunc=txt)
        except dkim.ValidationError:
            valid = False
        tags = dkim.util.parse_tag_value(field)
        verdicts.append(f"{tags[b'd'].decode()}/{tags[b'a'].decode()}={'pass' if valid else 'fail'}")
    state, sets, _ = dkim.arc_verify(message, dnsfunc=txt)
    chain = f"pass/{len(sets)}" if state == dkim.CV_Pass else (state or dkim.CV_Fail).decode()
    return " ".join([*sorted(verdicts), f"arc={chain}"]).encode()


def sign(message: bytes, domain: str, selector: str, key_file: str, algorithm: str, canonicalization: str) -> bytes:
    header, body = canonicalization.encode().split(b"/")
    field: bytes = dkim.sign(
        message, selector.encode(), domain.encode(), Path(key_file).read_bytes(),
        signature_algorithm=algorithm.encode(), canonicalize=(header, body))
    return field + message


def seal(message: bytes, domain: str, selector: str, key_file: str, host: str, state: str) -> bytes:
    message = f"Authentication-Results: {host}; arc={state}\r\n".encode() + message
    fields = dkim.arc_sign(message, selector.encode(), domain.encode(), Path(key_file).read_bytes(), host.encode())
    return b"".join(fields) + message


def main(action: str, *args: str) -> None:
    message = sys.stdin.buffer.read()
    sys.stdout.buffer.write({"verify": verify, "sign": sign, "seal": seal}[action](message, *args))


if __name__ == "__main__":
    main(*sys.argv[1:])
