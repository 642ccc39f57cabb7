package test

import (
	"fmt"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/paho"

	"github.com/mqtt-sluice/sluice/codec"
	. "github.com/mqtt-sluice/sluice/internal/mqtttest"
)

// resumeAs connects with the client identifier that all usernames share.
func resumeAs(t *testing.T, s *Sluice, username string, seconds uint32) *client5 {
	t.Helper()
	hello := login{id: "app", persistent: true}.hello()
	hello.UsernameFlag = true
	hello.Username = username
	expiry(seconds)(hello)
	return connect5(t, s.Address, hello)
}

// pastOneSecond is long enough for a session of one second to have ended.
const pastOneSecond = 1100 * time.Millisecond

func TestTenantsWithOneClientIdentifierKeepTheirOwnExpiryAndOptions(t *testing.T) {
	t.Parallel()
	s := start(t, legacy(Mosquitto(t, "use_username_as_clientid true").Address, `sessions = "local"`))
	resumeAs(t, s, "early", 1).disconnect()
	lasting := resumeAs(t, s, "lasting", 600)
	lasting.follow(paho.SubscribeOptions{Topic: "orders", QoS: 1}, new(7))
	lasting.disconnect()
	late := resumeAs(t, s, "late", 1)
	late.publish(message{"orders", "queued", 1, false})
	late.disconnect()
	s.AwaitMetric(0, "sluice_sockets") // a session's time runs from when sluice sees the close
	time.Sleep(pastOneSecond)

	lasting = resumeAs(t, s, "lasting", 600)
	same(t, "the lasting session is present", lasting.welcome.SessionPresent, true)
	p := lasting.receive()
	same(t, "its message", fmt.Sprint(string(p.Payload), shown(p.Properties.SubscriptionIdentifier)), "queued7")
	for _, username := range []string{"early", "late"} {
		same(t, username+" is present", resumeAs(t, s, username, 1).welcome.SessionPresent, false)
	}
}

func TestASessionThatAnotherUsernameTookOverOutlastsTheFirstOnesExpiry(t *testing.T) {
	t.Parallel()
	for name, takeOver := range map[string]func(t *testing.T, s *Sluice){
		"MQTT 5": func(t *testing.T, s *Sluice) { resumeAs(t, s, "second", 600).disconnect() },
		"3.1.1": func(t *testing.T, s *Sluice) {
			p := Dial(t, s.Address, codec.Connect{Version: codec.V311, ClientID: []byte("app")})
			p.Subscribe("orders", 1)
			p.Expect(t, codec.SUBACK)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, legacy(mosquitto(t), `sessions = "local"`))
			resumeAs(t, s, "first", 1).disconnect()
			takeOver(t, s)
			time.Sleep(pastOneSecond)
			same(t, "session present", resumeAs(t, s, "first", 1).welcome.SessionPresent, true)
		})
	}
}

// Mosquitto sends 20 messages at a time, so most retained messages come after all the SUBACKs.
func TestRetainedMessagesSurviveWhatIsSubscribedAfterThem(t *testing.T) {
	t.Parallel()
	const (
		topics = 100
		always = codec.Options(0x01)
		ifNew  = codec.Options(0x11)
		never  = codec.Options(0x21)
	)
	broker := mosquitto(t)
	s := start(t, legacy(broker, ""))
	writer := connect5(t, broker, login{id: "writer"}.hello())
	for i := range topics {
		writer.publish(message{fmt.Sprint("r/", i), "kept", 1, true})
	}
	writer.publish(message{"end", "end", 1, true})
	type request struct {
		kind    codec.Type
		filter  string
		options codec.Options
	}
	for name, requests := range map[string][]request{
		"repeated":     {{codec.SUBSCRIBE, "r/#", ifNew}, {codec.SUBSCRIBE, "r/#", ifNew}},
		"replaced":     {{codec.SUBSCRIBE, "r/#", always}, {codec.SUBSCRIBE, "r/#", never}},
		"overlapping":  {{codec.SUBSCRIBE, "r/+", never}, {codec.SUBSCRIBE, "r/#", always}},
		"resubscribed": {{codec.SUBSCRIBE, "r/#", always}, {codec.UNSUBSCRIBE, "r/#", 0}, {codec.SUBSCRIBE, "r/+", never}},
	} {
		reader := Dial(t, s.Address, Hello(codec.V5, name))
		// The last filter brings one more retained message, behind all the others.
		for i, r := range append(requests, request{codec.SUBSCRIBE, "end", always}) {
			packet := codec.Subscribe{Type: r.kind, ID: uint16(i + 1)}
			packet.Add([]byte(r.filter), r.options)
			reader.Queue(packet.Append(nil, codec.V5))
		}
		Check(t, reader.SetDeadline(time.Now().Add(Patience)))
		copies := 0
		seen := map[string]bool{}
		for !seen["end"] {
			in, err := reader.Next()
			Check(t, err)
			m, isMessage := reader.Answer(in)
			if isMessage {
				copies++
				seen[string(m.Topic)] = true
			}
		}
		same(t, name+": topics", len(seen), topics+1)
		same(t, name+": copies", copies, topics+1)
	}
}

func TestAClientIsOfferedTheAliasesThatMosquittoOffers(t *testing.T) {
	t.Parallel()
	for offered, want := range map[int]string{0: "none", 5: "5", 100: "16"} {
		s := start(t, before(Mosquitto(t, fmt.Sprint("max_topic_alias ", offered)).Address))
		told := connect5(t, s.Address, login{id: "device"}.hello()).welcome.Properties.TopicAliasMaximum
		same(t, fmt.Sprint("for ", offered), fmt.Sprint(shown(told)), want)
	}
}
