package bounce

import "strings"

const (
	checkAddress = "Check the address for mistakes, or ask the recipient for a current one."
	askAdmin     = "Show this report to your mail administrator."
	tryLater     = "Send the message again later, or reach the recipient in another way."
)

// interpret gives the likely reason behind an enhanced status code (RFC 3463
// and IANA's registry), and what a sender can do about it.
func interpret(status string) (reason, advice string) {
	_, detail, _ := strings.Cut(status, ".")
	switch detail {
	case "1.1":
		return "There seems to be no mailbox with this address.", checkAddress
	case "1.2":
		return "The domain, which is the part after the @, does not exist or has no mail server.", checkAddress
	case "1.3":
		return "The address is not written correctly.", checkAddress
	case "1.6":
		return "The recipient has moved and left no new address.", checkAddress
	case "1.7", "1.8", "7.27":
		return "The receiving server does not accept your own address as a sender.", askAdmin
	case "1.10":
		return "The domain, which is the part after the @, says that it takes no mail.", checkAddress
	case "2.1":
		return "The mailbox is closed or suspended.", checkAddress
	case "2.2":
		return "The mailbox is full.", tryLater
	case "2.3", "3.4":
		return "The message is too large for the recipient.", "Send it with smaller attachments, or with links in their place."
	case "4.1", "4.2":
		return "The recipient's mail server could not be reached, or stopped answering.", tryLater
	case "4.3", "4.4":
		return "The recipient's mail server could not be looked up.", checkAddress
	case "4.6":
		return "The message was going round in a loop between mail servers.", askAdmin
	case "4.7":
		return "The message could not be handed over in time.", tryLater
	case "5.3":
		return "The message has too many recipients for the receiving server.", "Send it to fewer at a time."
	case "6.7":
		return "An address has letters beyond plain English ones, which the receiving server cannot handle.",
			"Use addresses without such letters."
	case "7.4", "7.5", "7.10", "7.11", "7.30":
		return "The message had to travel over a secure connection, and none could be set up.", askAdmin
	case "7.8":
		return "This mail system could not log in to the server through which it sends.", askAdmin
	case "7.20", "7.21", "7.22", "7.23", "7.24", "7.25", "7.26", "7.29":
		return "The receiving server could not confirm that the message really comes from your domain.", askAdmin
	}
	return interpretSubject(detail)
}

func interpretSubject(detail string) (reason, advice string) {
	switch subject, _, _ := strings.Cut(detail, "."); subject {
	case "1":
		return "There is a problem with an address.", checkAddress
	case "2":
		return "The mailbox is not taking messages.", tryLater
	case "3":
		return "A mail server on the way has a problem of its own.", tryLater
	case "4":
		return "No working way to the recipient's mail server was found.", tryLater
	case "5":
		return "The mail servers did not understand each other.", askAdmin
	case "6":
		return "The receiving server could not handle the content of the message.", "Try sending it without attachments."
	case "7":
		return "The message was stopped by a rule, such as one against spam or one about who may write to this address.", askAdmin
	default:
		return "The receiving side did not take the message.", "Check the address; if it is right, show this report to your mail administrator."
	}
}
