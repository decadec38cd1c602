# Verifies the message on standard input with Mail::DKIM, and prints what
# `dkimpy.py verify` does. The argument is the port of a DNS server on loopback.
use strict;
use warnings;

use Mail::DKIM::ARC::Verifier;
use Mail::DKIM::DNS;
use Mail::DKIM::Verifier;
use Net::DNS;

$Mail::DKIM::DNS::TIMEOUT = 60;
Mail::DKIM::DNS::resolver(Net::DNS::Resolver->new(nameservers => ['127.0.0.1'], port => $ARGV[0], usevc => 1));

binmode STDIN;
my $message = do { local $/; <STDIN> };
my ($dkim, $arc) = (Mail::DKIM::Verifier->new, Mail::DKIM::ARC::Verifier->new);
for my $verifier ($dkim, $arc) {
    $verifier->PRINT($message);
    $verifier->CLOSE;
}

my @verdicts = sort map { $_->domain . '/' . $_->algorithm . '=' . $_->result } $dkim->signatures;
my $chain    = $arc->result;
$chain .= '/' . grep { $_->isa('Mail::DKIM::ARC::Seal') && $_->result eq 'pass' } $arc->signatures if $chain eq 'pass';
print join ' ', @verdicts, "arc=$chain";
