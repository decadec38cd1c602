"""Sends a message with smtplib, and prints the recipients that were refused."""

import argparse
import smtplib
import ssl
from email.message import EmailMessage


def connect(args: argparse.Namespace) -> smtplib.SMTP:
    host, port = args.server.split(":")
    options = {"local_hostname": "python.example", "source_address": (args.source, 0), "timeout": 60}
    if not args.ca:
        return smtplib.SMTP(host, int(port), **options)
    context = ssl.create_default_context(cafile=args.ca)
    context.check_hostname = False  # the server has no name that the system could look up
    if args.implicit_tls:
        return smtplib.SMTP_SSL(host, int(port), context=context, **options)
    client = smtplib.SMTP(host, int(port), **options)
    client.starttls(context=context)
    return client


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("server")
    parser.add_argument("sender")
    parser.add_argument("recipients", nargs="+")
    parser.add_argument("--source", default="127.0.0.1")
    parser.add_argument("--ca")
    parser.add_argument("--implicit-tls", action="store_true")
    parser.add_argument("--login", nargs=3)
    args = parser.parse_args()

    message = EmailMessage()
    message["From"], message["To"], message["Subject"] = args.sender, args.recipients, "Grüße"
    message.set_content("Grüße\n.\nThat was a lone dot.\n")
    with connect(args) as client:
        client.ehlo()
        if args.login:
            client.user, client.password, mechanism = args.login
            client.auth(mechanism, getattr(client, f"auth_{mechanism.lower()}"))
        print(client.send_message(message))


if __name__ == "__main__":
    main()
