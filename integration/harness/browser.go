package harness

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"
)

// Browser is a tab of headless Chromium. It speaks the DevTools protocol over
// a pair of pipes, which needs no library and opens no port.
type Browser struct {
	lab      *Lab
	process  *Process
	to, from *os.File
	replies  *bufio.Reader
	calls    int
	tab      string
}

type object = map[string]any

// Browser starts Chromium, which can resolve no name but loopback's. An
// exception in a page, or a breach of its security policy, fails the test.
func (l *Lab) Browser() *Browser {
	l.Helper()
	program, err := exec.LookPath("chromium")
	if err != nil {
		SkipLoudly(l, "the console's page needs the chromium package")
	}
	home := l.Path("browser")
	Check(l, os.Mkdir(home, 0o700))
	cmd := exec.Command(program, "--headless", "--remote-debugging-pipe", "--user-data-dir="+home,
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--disable-extensions", "--no-proxy-server", "--hide-scrollbars",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // without which it refuses root
	}
	// A zone far from UTC shows up any time that the page takes as local.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home, "TZ=Asia/Kathmandu"}
	commands, to, errTo := os.Pipe()
	from, replies, errFrom := os.Pipe()
	Check(l, errors.Join(errTo, errFrom))
	cmd.ExtraFiles = []*os.File{commands, replies}
	b := &Browser{lab: l, process: l.Launch(cmd), to: to, from: from, replies: bufio.NewReader(from)}
	Check(l, errors.Join(commands.Close(), replies.Close()))
	l.Cleanup(func() {
		_, _ = to.Close(), from.Close() // at which it ends, with its helpers
		b.process.Wait()
	})

	var tab struct{ TargetID, SessionID string }
	b.must("Target.createTarget", object{"url": "about:blank"}, &tab)
	b.must("Target.attachToTarget", object{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.tab = tab.SessionID
	b.must("Runtime.enable", nil, nil)
	b.must("Log.enable", nil, nil)
	b.Resize(1280, 900)
	return b
}

func (b *Browser) call(method string, params object, result any) error {
	b.lab.Helper()
	b.calls++
	command, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  object `json:"params,omitempty"`
	}{b.calls, b.tab, method, params})
	Check(b.lab, err)
	_, err = b.to.Write(append(command, 0))
	Check(b.lab, errors.Join(err, b.from.SetReadDeadline(time.Now().Add(patience))))
	for {
		data, err := b.replies.ReadBytes(0)
		if err != nil {
			b.lab.Fatalf("%s: %v: %s", method, err, b.process)
		}
		var m struct {
			ID                    int
			Method                string
			Params, Result, Error json.RawMessage
		}
		Check(b.lab, json.Unmarshal(data[:len(data)-1], &m))
		switch {
		case m.Method == "Runtime.exceptionThrown", m.Method == "Log.entryAdded" && strings.Contains(string(m.Params), `"source":"security"`):
			b.lab.Errorf("in the page: %s", m.Params)
		case m.ID != b.calls:
		case m.Error != nil:
			return fmt.Errorf("%s: %s", method, m.Error)
		case result == nil:
			return nil
		default:
			return json.Unmarshal(m.Result, result)
		}
	}
}

func (b *Browser) must(method string, params object, result any) {
	b.lab.Helper()
	Check(b.lab, b.call(method, params, result))
}

func (b *Browser) eval(expression string, value any) error {
	b.lab.Helper()
	var answer struct {
		Result           struct{ Value any }
		ExceptionDetails json.RawMessage
	}
	answer.Result.Value = value
	err := b.call("Runtime.evaluate", object{"expression": expression, "returnByValue": true, "awaitPromise": true}, &answer)
	if answer.ExceptionDetails != nil {
		return fmt.Errorf("%s: %s", expression, answer.ExceptionDetails)
	}
	return err
}

// Open goes to a URL.
func (b *Browser) Open(url string) { b.lab.Helper(); b.must("Page.navigate", object{"url": url}, nil) }

// Resize sets the size of the window.
func (b *Browser) Resize(width, height int) {
	b.lab.Helper()
	b.must("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// Eval returns the value of a JavaScript expression, as text.
func (b *Browser) Eval(expression string) (text string) {
	b.lab.Helper()
	Check(b.lab, b.eval("Promise.resolve("+expression+").then(String)", &text))
	return text
}

// Await waits until a JavaScript expression is true. It may throw until then.
func (b *Browser) Await(expression string) {
	b.lab.Helper()
	var done bool
	var page string
	defer func() {
		if !done {
			b.lab.Logf("the page says:\n%s", page)
		}
	}()
	Eventually(b.lab, expression, func() bool {
		_ = b.eval("document.body.innerText", &page)
		return b.eval("Boolean("+expression+")", &done) == nil && done
	})
}

// AwaitText waits until an element is visible and shows some text.
func (b *Browser) AwaitText(selector, text string) {
	b.lab.Helper()
	b.Await(fmt.Sprintf("[...document.querySelectorAll(%q)].some(e => e.checkVisibility() && e.innerText.includes(%q))", selector, text))
}

// Click clicks an element once it is there, and nothing covers it. The page may
// move at any poll, so finding the element and clicking are one step.
func (b *Browser) Click(selector string) {
	b.lab.Helper()
	b.Await(fmt.Sprintf(`(e => {
		e.scrollIntoView({block: 'center'});
		const box = e.getBoundingClientRect(), clientX = box.x + box.width / 2, clientY = box.y + box.height / 2;
		const top = document.elementFromPoint(clientX, clientY);
		if (!e.contains(top) || e.disabled) return false;
		top.dispatchEvent(new MouseEvent('click', {bubbles: true, cancelable: true, clientX, clientY}));
		return true;
	})(document.querySelector(%q))`, selector))
}

// Type replaces the text of a field.
func (b *Browser) Type(selector, text string) {
	b.lab.Helper()
	b.Await(fmt.Sprintf("(e => (e.focus(), e.select(), document.activeElement === e))(document.querySelector(%q))", selector))
	b.must("Input.insertText", object{"text": text}, nil)
}

// Enter presses that key.
func (b *Browser) Enter() {
	b.lab.Helper()
	b.must("Input.dispatchKeyEvent", object{"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"}, nil)
	b.must("Input.dispatchKeyEvent", object{"type": "keyUp", "key": "Enter", "windowsVirtualKeyCode": 13}, nil)
}
